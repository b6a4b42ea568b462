!> The states that a forward pass leaves for the backward sweep.
module dynowrap_flow_history
   use dynowrap_flow_marks, only: count_up_to
   use dynowrap_flow_settings, only: interpolation_left, interpolation_linear, interpolation_native, &
                                     interpolation_none, interpolation_quadratic
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok, status_too_large
   use dynowrap_stepper, only: stepper_t
   use dynowrap_trajectory, only: trajectory_t
   implicit none (type, external)
   private

   real(wp), parameter :: most_numbers = 2.0_wp**27

   !> A stretch with no discontinuity. Intervals are cut into legs by breakpoints and events.
   type, public :: leg_t
      integer :: interval = 0
      integer :: first = 0, last = 0              !! Its knots, which include both ends.
      integer :: first_piece = 0, last_piece = 0  !! Its steps in `pieces`.
      integer :: first_mark = 0, last_mark = 0    !! Its marks, as positions in time order.
      integer :: event = 0                        !! The event that ends it, if any.
   end type leg_t

   type, public :: history_t
      integer :: n = 0, interpolation = 0, max_saved = 0
      integer :: n_legs = 0, n_knots = 0
      integer :: stride = 1, steps = 0  !! Of the open leg's `steps`, one in `stride` is kept.
      type(leg_t), allocatable :: legs(:)
      real(wp), allocatable :: t(:), x(:, :), slope(:, :)  !! Knots; x has the algebraic values too.
      type(trajectory_t) :: pieces
   contains
      procedure :: prepare, clear, open_leg, add_step, close_leg, state_at, degree_at
   end type history_t
contains
   subroutine prepare(self, n, n_algebraic, interpolation, max_saved)
      class(history_t), intent(inout) :: self
      integer, intent(in) :: n, n_algebraic, interpolation, max_saved

      self%n = n
      self%interpolation = interpolation
      self%max_saved = merge(huge(n), max(max_saved, 2), interpolation == interpolation_native)
      if (allocated(self%x)) then
         if (size(self%x, 1) /= n + n_algebraic .or. size(self%slope, 1) /= n) then
            deallocate (self%legs, self%t, self%x, self%slope)
         end if
      end if
      if (.not. allocated(self%x)) allocate (self%legs(8), self%t(0), self%x(n + n_algebraic, 0), self%slope(n, 0))
      call self%clear()
   end subroutine prepare

   subroutine clear(self)
      class(history_t), intent(inout) :: self

      self%n_legs = 0
      self%n_knots = 0
      call self%pieces%clear(self%n)
   end subroutine clear

   subroutine open_leg(self, interval, t, x, first_mark, status)
      class(history_t), intent(inout) :: self
      integer, intent(in) :: interval, first_mark
      real(wp), intent(in) :: t, x(:)
      integer, intent(out) :: status

      status = status_ok
      if (self%interpolation == interpolation_none) return
      if (self%n_legs == size(self%legs)) self%legs = [self%legs, self%legs]
      self%n_legs = self%n_legs + 1
      self%legs(self%n_legs) = leg_t(interval, self%n_knots + 1, self%n_knots, self%pieces%count + 1, &
                                     self%pieces%count, first_mark, first_mark - 1)
      self%stride = 1
      self%steps = 0
      call add_knot(self, t, x, status)
   end subroutine open_leg

   !> Keep the stepper's last step, as far as t.
   subroutine add_step(self, stepper, t, x, is_last, status)
      class(history_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: t, x(:)
      logical, intent(in) :: is_last
      integer, intent(out) :: status
      real(wp) :: unused(self%n)

      status = status_ok
      if (self%interpolation == interpolation_none) return
      self%steps = self%steps + 1
      associate (leg => self%legs(self%n_legs))
         if (self%interpolation == interpolation_native) then
            call self%pieces%append(stepper, status)
            leg%last_piece = self%pieces%count
            if (status == status_ok) call add_knot(self, t, x, status)
            return
         end if
         if (self%steps == 1) call stepper%interpolate(self%t(leg%first), unused, self%slope(:, leg%first))
         if (.not. is_last .and. mod(self%steps, self%stride) /= 0) return
         if (leg%last - leg%first + 1 >= self%max_saved) call thin_out(self, leg)
         call add_knot(self, t, x, status)
         if (status == status_ok) call stepper%interpolate(t, unused, self%slope(:, self%n_knots))
      end associate
   end subroutine add_step

   !> End the leg at (t, x), which takes the place of the last step's knot.
   subroutine close_leg(self, t, x, last_mark, event, status)
      class(history_t), intent(inout) :: self
      real(wp), intent(in) :: t, x(:)
      integer, intent(in) :: last_mark, event
      integer, intent(out) :: status

      status = status_ok
      if (self%interpolation == interpolation_none) return
      if (self%steps == 0) call add_knot(self, t, x, status)
      if (status /= status_ok) return
      self%x(:, self%n_knots) = x
      self%legs(self%n_legs)%last_mark = last_mark
      self%legs(self%n_legs)%event = event
   end subroutine close_leg

   !> Drop every other knot, and keep half as many from now on.
   subroutine thin_out(self, leg)
      class(history_t), intent(inout) :: self
      type(leg_t), value :: leg

      self%n_knots = leg%first + (leg%last - leg%first)/2
      self%t(leg%first:self%n_knots) = self%t(leg%first:leg%last:2)
      self%x(:, leg%first:self%n_knots) = self%x(:, leg%first:leg%last:2)
      self%slope(:, leg%first:self%n_knots) = self%slope(:, leg%first:leg%last:2)
      self%stride = min(2*self%stride, 2**24)
   end subroutine thin_out

   subroutine add_knot(self, t, x, status)
      class(history_t), intent(inout) :: self
      real(wp), intent(in) :: t, x(:)
      integer, intent(out) :: status

      status = status_ok
      if (self%n_knots == size(self%t)) call grow(self, status)
      if (status /= status_ok) return
      self%n_knots = self%n_knots + 1
      self%t(self%n_knots) = t
      self%x(:, self%n_knots) = x
      self%slope(:, self%n_knots) = 0
      self%legs(self%n_legs)%last = self%n_knots
   end subroutine add_knot

   subroutine grow(self, status)
      class(history_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp), allocatable :: t(:), x(:, :), slope(:, :)
      integer :: room, failed

      status = status_too_large
      room = 2*self%n_knots + 64
      if (real(room, wp)*(size(self%x, 1) + 1) > most_numbers) return
      allocate (t(room), x(size(self%x, 1), room), slope(self%n, room), stat=failed)
      if (failed /= 0) return
      t(:self%n_knots) = self%t
      x(:, :self%n_knots) = self%x
      slope(:, :self%n_knots) = self%slope
      call move_alloc(t, self%t)
      call move_alloc(x, self%x)
      call move_alloc(slope, self%slope)
      status = status_ok
   end subroutine grow

   !> Of the native polynomial on the step after knot k; 1 for a leg too short to be integrated.
   pure integer function degree_at(self, leg, k)
      class(history_t), intent(in) :: self
      type(leg_t), intent(in) :: leg
      integer, intent(in) :: k

      degree_at = 1
      if (leg%last_piece < leg%first_piece) return
      associate (piece => self%pieces%pieces(leg%first_piece + k - leg%first))
         degree_at = piece%last - piece%first
      end associate
   end function degree_at

   !> The state at a time within a leg. Its algebraic values are only guesses.
   pure subroutine state_at(self, leg, t, x)
      class(history_t), intent(in) :: self
      type(leg_t), intent(in) :: leg
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(out) :: x(:)
      real(wp) :: h, s
      integer :: k

      k = leg%first + count_up_to(self%t(leg%first + 1:leg%last - 1), t)
      h = self%t(k + 1) - self%t(k)
      x = self%x(:, k)
      if (h <= 0 .or. self%interpolation == interpolation_left) return
      if (self%interpolation == interpolation_native .and. leg%last_piece < leg%first_piece) return
      s = (t - self%t(k))/h
      x = x + s*(self%x(:, k + 1) - x)
      associate (n => self%n)
         select case (self%interpolation)
         case (interpolation_linear)
         case (interpolation_native)
            k = leg%first_piece + k - leg%first
            call self%pieces%interpolate(t, x(:n), first=k, last=k)
         case (interpolation_quadratic)
            x(:n) = x(:n) + s*(1 - s)*(h*self%slope(:, k) - (self%x(:n, k + 1) - self%x(:n, k)))
         case default
            x(:n) = x(:n) + s*(1 - s)*(h*((1 - s)*self%slope(:, k) - s*self%slope(:, k + 1)) &
                                       + (2*s - 1)*(self%x(:n, k + 1) - self%x(:n, k)))
         end select
      end associate
   end subroutine state_at
end module dynowrap_flow_history
