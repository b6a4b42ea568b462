!> A problem's event conditions, along the steps of a pass.
module dynowrap_flow_locator
   use dynowrap_dynamic_problem, only: path_samples
   use dynowrap_events, only: event_locator_t
   use dynowrap_flow_motion, only: motion_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   use dynowrap_stepper, only: stepper_t
   implicit none (type, external)
   private

   type, extends(event_locator_t), public :: locator_t
      type(motion_t), pointer :: motion => null()
      real(wp) :: audit = huge(1.0_wp)  !! The longest piece, for conditions that cannot be bounded.
   contains
      procedure :: conditions, could_hide
   end type locator_t
contains
   recursive subroutine conditions(self, t, y, g, status)
      class(locator_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: g(:)
      integer, intent(out) :: status

      call self%motion%complete(t, y, status)
      if (status == status_ok) call self%motion%problem%conditions(self%motion%stage, t, self%motion%x, g, status)
   end subroutine conditions

   recursive subroutine could_hide(self, stepper, from, to, clearances, could, status)
      class(locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: from, to, clearances(:)
      logical, intent(out) :: could
      integer, intent(out) :: status
      real(wp) :: times(path_samples), y(self%motion%block), x(size(self%motion%x), path_samples)
      real(wp) :: hidden(size(clearances))
      integer :: k

      status = status_ok
      associate (motion => self%motion, problem => self%motion%problem)
         could = problem%opaque_conditions .and. to - from > self%audit
         if (could .or. .not. problem%rough_conditions) return
         do k = 1, path_samples
            times(k) = motion%inside(from + (to - from)*(k - 1)/(path_samples - 1))
            call stepper%interpolate(times(k), y)
            call motion%complete(times(k), y, status)
            if (status /= status_ok) return
            x(:, k) = motion%x
         end do
         call problem%hidden_conditions(motion%stage, times, x, hidden)
      end associate
      could = any(hidden > clearances)
   end subroutine could_hide
end module dynowrap_flow_locator
