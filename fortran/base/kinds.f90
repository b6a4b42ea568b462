!> The working precision and its special values.
module dynowrap_kinds
   use, intrinsic :: iso_fortran_env, only: int64, wp => real64
   implicit none (type, external)
   private
   public :: wp, is_finite, all_finite

   real(wp), parameter, public :: infinity = transfer(int(z"7FF0000000000000", int64), 1.0_wp)
   real(wp), parameter, public :: not_a_number = transfer(int(z"7FF8000000000000", int64), 1.0_wp)
contains
   !> Stands in for ieee_is_finite, whose module makes callers save and restore the floating-point state.
   elemental logical function is_finite(x)
      real(wp), intent(in) :: x

      is_finite = abs(x) <= huge(x)
   end function is_finite

   pure logical function all_finite(x)
      real(wp), intent(in) :: x(:)

      all_finite = all(abs(x) <= huge(x))
   end function all_finite
end module dynowrap_kinds
