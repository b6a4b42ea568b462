!> Assertions, and numbers that look random but repeat on every compiler.
module checks
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: check, check_small, scattered
contains
   subroutine check(holds, claim)
      logical, intent(in) :: holds
      character(*), intent(in) :: claim

      if (.not. holds) error stop "FAILED: "//claim
      print "(2a)", "ok: ", claim
   end subroutine check

   subroutine check_small(errors, tolerance, claim)
      real(wp), intent(in) :: errors(:), tolerance
      character(*), intent(in) :: claim
      character(12) :: worst

      write (worst, "(es12.2)") maxval(abs(errors))
      call check(size(errors) > 0 .and. all(abs(errors) <= tolerance), claim//worst)
   end subroutine check_small

   !> n numbers between -1 and 1.
   pure function scattered(n, seed)
      integer, intent(in) :: n, seed
      real(wp) :: scattered(n)
      integer :: i

      scattered = [(sin(real(i + 977*seed, wp)**2), i=1, n)]
   end function scattered
end module checks
