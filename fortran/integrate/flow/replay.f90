!> Reads the last forward pass: states on the grid, their sizes, and a dense trajectory.
module dynowrap_flow_replay
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_history, only: leg_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private
   public :: grid_states, enter, state_on, hermite_knots

   !> Columns of numbers whose count is not known beforehand.
   type, public :: table_t
      integer :: count = 0
      real(wp), allocatable :: columns(:, :)
   contains
      procedure :: append
   end type table_t
contains
   pure subroutine append(self, column, status)
      class(table_t), intent(inout) :: self
      real(wp), intent(in) :: column(:)
      integer, intent(out) :: status
      real(wp), parameter :: most_numbers = 2.0_wp**27
      real(wp), allocatable :: wider(:, :)
      integer :: failed

      status = status_ok
      if (.not. allocated(self%columns)) allocate (self%columns(size(column), 0))
      if (self%count == size(self%columns, 2)) then
         status = status_too_large
         if (2*real(self%count, wp)*size(column) > most_numbers) return
         allocate (wider(size(column), 2*self%count + 64), stat=failed)
         if (failed /= 0) return
         status = status_ok
         wider(:, :self%count) = self%columns
         call move_alloc(wider, self%columns)
      end if
      self%count = self%count + 1
      self%columns(:, self%count) = column
   end subroutine append

   !> The state that starts each interval, and the last; NaN where the pass did not come.
   pure subroutine grid_states(forward, states)
      type(forward_t), intent(in) :: forward
      real(wp), intent(out) :: states(:, :)
      integer :: k

      states = not_a_number
      do k = forward%history%n_legs, 1, -1
         associate (leg => forward%history%legs(k))
            states(:, leg%interval) = forward%history%x(:, leg%first)
         end associate
      end do
      if (forward%t == forward%samples%grid(size(states, 2) - 1)) states(:, size(states, 2)) = forward%x
   end subroutine grid_states

   subroutine enter(forward, plan, leg)
      type(forward_t), intent(inout) :: forward
      type(plan_t), intent(in) :: plan
      type(leg_t), intent(in) :: leg

      call forward%motion%enter_interval(plan, leg%interval, forward%samples%grid(leg%interval - 1))
      call forward%motion%enter_leg(forward%history%t(leg%first), forward%history%t(leg%last))
   end subroutine enter

   !> The state, with consistent algebraic values, on the leg last entered.
   recursive subroutine state_on(forward, leg, t, x, status)
      type(forward_t), intent(inout) :: forward
      type(leg_t), intent(in) :: leg
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(out) :: x(:)
      integer, intent(out) :: status

      status = status_ok
      call forward%history%state_at(leg, t, x)
      associate (motion => forward%motion)
         if (motion%problem%n_algebraic > 0) call motion%problem%settle(motion%stage, motion%inside(t), x, status)
      end associate
   end subroutine state_on

   !> Columns (t, x, slope), so close that cubic Hermite polynomials between them stay within `tolerance`.
   recursive subroutine hermite_knots(forward, plan, tolerance, monitor, knots, status)
      type(forward_t), intent(inout) :: forward
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: tolerance(:)
      class(monitor_t), intent(inout) :: monitor
      type(table_t), intent(out) :: knots
      integer, intent(out) :: status
      integer :: j, k

      status = status_ok
      do j = 1, forward%history%n_legs
         associate (leg => forward%history%legs(j), history => forward%history)
            call enter(forward, plan, leg)
            if (leg%last_piece < leg%first_piece) then
               call knots%append([history%t(leg%first), history%x(:, leg%first), 0*tolerance], status)
               if (status /= status_ok) return
               cycle
            end if
            do k = leg%first, leg%last - 1
               call divide_step(forward, leg, k, tolerance, knots, status)
               if (status == status_ok) call monitor%poll(status)
               if (status /= status_ok) return
            end do
         end associate
      end do
   end subroutine hermite_knots

   recursive subroutine divide_step(forward, leg, k, tolerance, knots, status)
      type(forward_t), intent(inout) :: forward
      type(leg_t), intent(in) :: leg
      integer, intent(in) :: k
      real(wp), intent(in) :: tolerance(:)
      type(table_t), intent(inout) :: knots
      integer, intent(out) :: status
      real(wp), parameter :: s = 0.4_wp  ! Off centre, where odd and even errors both show.
      real(wp), parameter :: most_parts = 128
      real(wp), dimension(1 + 2*size(tolerance)) :: left, right, inner
      real(wp) :: error(size(tolerance))
      integer :: i, parts

      call knot_at(forward, leg, k, 0.0_wp, left, status)
      if (status == status_ok) call knot_at(forward, leg, k, 1.0_wp, right, status)
      if (status == status_ok) call knot_at(forward, leg, k, s, inner, status)
      if (status == status_ok .and. k == leg%first) call knots%append(left, status)
      if (status /= status_ok) return
      associate (n => size(tolerance), h => right(1) - left(1))
         associate (rise => right(2:n + 1) - left(2:n + 1))
            error = left(2:n + 1) + s*rise - inner(2:n + 1) &
                    + s*(1 - s)*(h*((1 - s)*left(n + 2:) - s*right(n + 2:)) + (2*s - 1)*rise)
         end associate
      end associate
      parts = ceiling(min(maxval(abs(error)/tolerance)**0.25_wp, most_parts))
      do i = 1, parts - 1
         call knot_at(forward, leg, k, real(i, wp)/parts, inner, status)
         if (status == status_ok) call knots%append(inner, status)
         if (status /= status_ok) return
      end do
      call knots%append(right, status)
   end subroutine divide_step

   !> (t, x, slope) at a fraction of the step after knot k. Slopes of algebraic values come from differences.
   recursive subroutine knot_at(forward, leg, k, fraction, knot, status)
      type(forward_t), intent(inout) :: forward
      type(leg_t), intent(in) :: leg
      integer, intent(in) :: k
      real(wp), intent(in) :: fraction
      real(wp), contiguous, intent(out) :: knot(:)
      integer, intent(out) :: status
      real(wp), dimension(size(knot)/2) :: near, far
      real(wp) :: t, shift

      associate (history => forward%history, n => forward%history%n, width => size(near), &
                 piece => leg%first_piece + k - leg%first)
         t = min(history%t(k) + fraction*(history%t(k + 1) - history%t(k)), history%t(k + 1))
         if (fraction == 1) t = history%t(k + 1)
         knot = 0
         knot(1) = t
         call state_on(forward, leg, t, knot(2:width + 1), status)
         call history%pieces%interpolate(t, near(:n), knot(width + 2:width + 1 + n), first=piece, last=piece)
         shift = sign(1e-3_wp, 0.5_wp - fraction)*(history%t(k + 1) - history%t(k))
         if (width == n .or. abs(shift) < 1000*forward%motion%margin) return
         if (status == status_ok) call state_on(forward, leg, t + shift, near, status)
         if (status == status_ok) call state_on(forward, leg, t + 2*shift, far, status)
         if (status /= status_ok) return
         knot(width + n + 2:) = (4*near(n + 1:) - far(n + 1:) - 3*knot(n + 2:width + 1))/(2*shift)
      end associate
   end subroutine knot_at
end module dynowrap_flow_replay
