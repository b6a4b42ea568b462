!> Gill's Runge-Kutta method (1951): fourth order, with a step that the caller chooses.
module dynowrap_gill
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_status, only: status_ok, status_not_finite
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private
   public :: gill_step

   real(wp), parameter :: root = sqrt(0.5_wp)
contains
   !> Advance y from t to `t_next`.
   recursive subroutine gill_step(system, t, t_next, y, work, status)
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t, t_next
      real(wp), contiguous, intent(inout) :: y(:)
      real(wp), contiguous, intent(out) :: work(:, :)  !! (size(y), 5)
      integer, intent(out) :: status

      associate (h => t_next - t, k1 => work(:, 1), k2 => work(:, 2), k3 => work(:, 3), k4 => work(:, 4), &
                 stage => work(:, 5))
         call system%rhs(t, y, k1, status)
         if (status /= status_ok) return
         stage = y + h/2*k1
         call system%rhs(t + h/2, stage, k2, status)
         if (status /= status_ok) return
         stage = y + h*((root - 0.5_wp)*k1 + (1 - root)*k2)
         call system%rhs(t + h/2, stage, k3, status)
         if (status /= status_ok) return
         stage = y + h*((1 + root)*k3 - root*k2)
         call system%rhs(t_next, stage, k4, status)
         if (status /= status_ok) return
         y = y + h/6*(k1 + 2*(1 - root)*k2 + 2*(1 + root)*k3 + k4)
      end associate
      if (.not. all_finite(y)) status = status_not_finite
   end subroutine gill_step
end module dynowrap_gill
