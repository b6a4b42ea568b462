!> What DVODE and DDASSL share in their treatment of tolerances and times.
module dynowrap_classic_tolerances
   use dynowrap_kinds, only: wp
   use dynowrap_stepper, only: stepper_t
   implicit none (type, external)
   private
   public :: set_weights, rounding_share, coincide

   !> Each failed attempt cuts the step fourfold or more. Near t = 0 nothing else would end a hopeless step.
   integer, parameter, public :: classic_attempts = 40
   !> Times within so many roundings are one, so a caller may compute TOUT or a stop by its own arithmetic.
   real(wp), parameter :: time_fuzz = 100*epsilon(1.0_wp)
contains
   !> Weigh errors by rtol |y| + atol, where either may be a vector or have one entry. The stepper's `rtol` is 0.
   pure subroutine set_weights(stepper, rtol, atol, positive)
      class(stepper_t), intent(inout) :: stepper
      real(wp), intent(in) :: rtol(:), atol(:)
      logical, intent(out) :: positive  !! Whether every tolerance is.
      integer :: i

      do i = 1, size(stepper%y)
         stepper%atol(i) = rtol(min(i, size(rtol)))*abs(stepper%y(i)) + atol(min(i, size(atol)))
      end do
      positive = all(stepper%atol > 0)
      call stepper%update_weights()
   end subroutine set_weights

   !> The rounding error of y in units of the tolerances, which must be positive.
   pure real(wp) function rounding_share(stepper)
      class(stepper_t), intent(in) :: stepper

      rounding_share = epsilon(1.0_wp)*norm2(stepper%y/stepper%atol)/sqrt(real(size(stepper%y), wp))
   end function rounding_share

   !> Whether `time` is t but for rounding, after a step of length h.
   pure logical function coincide(time, t, h)
      real(wp), intent(in) :: time, t, h

      coincide = abs(time - t) <= time_fuzz*(abs(t) + abs(h))
   end function coincide
end module dynowrap_classic_tolerances
