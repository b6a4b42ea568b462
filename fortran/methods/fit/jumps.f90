!> Events in a fit: where they happen, and how the sensitivities cross them.
module dynowrap_fit_jumps
   use dynowrap_algebraic, only: solve_algebraic
   use dynowrap_events, only: event_locator_t
   use dynowrap_fit_sensitivity, only: sensitivity_t
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   type, public :: event_t
      class(model_t), pointer :: condition => null()
      class(model_t), pointer :: jump => null()  !! Not associated if the state is continuous.
      integer :: direction = 0
   end type event_t

   type, extends(event_locator_t), public :: jumps_t
      type(event_t), allocatable :: rules(:)
      type(sensitivity_t), pointer :: system => null()
   contains
      procedure :: conditions
      procedure :: cross
   end type jumps_t
contains
   recursive subroutine conditions(self, t, y, g, status)
      class(jumps_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: g(:)
      integer, intent(out) :: status
      integer :: k

      status = status_ok
      call self%system%place(t, y)
      do k = 1, size(self%rules)
         if (status == status_ok) call self%rules(k)%condition%evaluate(self%system%point, g(k:k), status)
      end do
   end subroutine conditions

   !> Turn y from just before an event to just after it.
   !>
   !> The event's time moves with the unknowns, by delay = -(dg/dunknown)/(dg/dt). For that long the state follows
   !> the slope before the event in place of the slope after it.
   recursive subroutine cross(self, which, t, y, slope, nudge, status)
      class(jumps_t), intent(inout) :: self
      integer, intent(in) :: which
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: y(self%system%block, self%system%copies)
      real(wp), intent(in) :: slope(:)  !! Of the integrator's interpolant.
      real(wp), intent(in) :: nudge     !! A time so short that only a switch in the dynamics changes the slope.
      integer, intent(out) :: status
      real(wp), allocatable :: jumped(:, :)
      real(wp) :: motion(1 + size(y, 1) + size(self%system%inputs, 1)), g(size(y, 2)), g_rate(1)
      real(wp), dimension(size(y, 1)) :: before, after, carried
      integer :: j, n

      allocate (jumped, source=y, stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok) return
      n = size(y, 1) - self%system%algebraic
      associate (system => self%system, event => self%rules(which))
         call slope_at(system, t - nudge, y(:, 1) - nudge*slope, before, status)
         if (status /= status_ok) return
         before(n + 1:) = slope(n + 1:)
         motion = [1.0_wp, before, system%input_rates(t)]
         carried = before
         call system%push(event%condition, t, y, g, status, motion, g_rate)
         if (status /= status_ok) return
         if (associated(event%jump)) call system%push(event%jump, t, y, jumped, status, motion, carried)
         y = jumped
         if (status /= status_ok .or. size(y, 2) == 1) return
         call slope_after(system, t, y(:, 1), nudge, after, status)
      end associate
      if (status /= status_ok .or. g_rate(1) == 0) return
      do j = 2, size(y, 2)
         y(:n, j) = y(:n, j) - (carried(:n) - after(:n))*(g(j)/g_rate(1))
      end do
   end subroutine cross

   recursive subroutine slope_at(system, t, x, slope, status)
      type(sensitivity_t), intent(inout) :: system
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(out) :: slope(:)
      integer, intent(out) :: status

      call system%place(system%inside(t), x)
      call system%dynamics%evaluate(system%point, slope, status)
   end subroutine slope_at

   !> The slope just clear of the event, where dynamics that switch with the condition have switched.
   recursive subroutine slope_after(system, t, x, nudge, slope, status)
      type(sensitivity_t), intent(inout) :: system
      real(wp), intent(in) :: t, x(:), nudge
      real(wp), intent(out) :: slope(:)
      integer, intent(out) :: status
      real(wp) :: moved(size(x))
      integer :: n, pass

      n = size(x) - system%algebraic
      moved = x
      do pass = 0, 1
         call system%place(system%inside(t + pass*nudge), moved)
         status = status_ok
         if (n < size(x)) call solve_algebraic(system%dynamics, system%point, n + 2, system%algebraic, status)
         if (status == status_ok) call system%dynamics%evaluate(system%point, slope, status)
         if (status /= status_ok) return
         moved = [x(:n) + nudge*slope(:n), system%point(n + 2:size(x) + 1)]
      end do
   end subroutine slope_after
end module dynowrap_fit_jumps
