!> Absolute tolerances that follow the size of the solution, so that no choice of units needs tuning.
module dynowrap_fit_tolerances
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   real(wp), parameter :: least_elasticity = 1e-2_wp  !! Weaker sensitivities may be rounding noise.

   type, public :: tolerances_t
      real(wp) :: rtol = 1e-8_wp
      real(wp) :: sensitivity_rtol = 1e-6_wp
      real(wp) :: floor = 0.1_wp             !! Values below this share of a state's peak get no more digits.
      real(wp), allocatable :: atol(:)       !! (n) The user's, or zeros.
      real(wp), allocatable :: peak(:)       !! (n) Of each state so far.
      real(wp), allocatable :: influence(:)  !! Peak of each unknown's sensitivities, relative to the states' peaks.
      integer :: algebraic = 0
   contains
      procedure :: begin, follow
   end type tolerances_t
contains
   pure subroutine begin(self, x0, sizes, typical)
      class(tolerances_t), intent(inout) :: self
      real(wp), intent(in) :: x0(:), sizes(:)
      real(wp), intent(in) :: typical(:)  !! The size of each unknown; 0 if it has none yet.
      real(wp) :: smallest
      integer :: n

      ! A state that grows carries its early errors along, so its later size must not loosen its start.
      n = size(x0) - self%algebraic
      self%peak = max(abs(x0), sizes)
      where (x0(:n) /= 0) self%peak(:n) = abs(x0(:n))
      smallest = 1e-3_wp
      if (any(self%peak > 0)) smallest = minval(self%peak, self%peak > 0)
      ! An algebraic state that starts at zero carries the rounding errors of the others.
      where (self%peak(:n) == 0) self%peak(:n) = 1e-3_wp*smallest
      where (self%peak(n + 1:) == 0) self%peak(n + 1:) = maxval(self%peak(:n), 1, self%peak(:n) > 0)
      self%peak = max(self%peak, 1e-3_wp*smallest)
      self%influence = merge(least_elasticity/max(typical, 1e-150_wp), 0.0_wp, typical > 0)
   end subroutine begin

   pure subroutine follow(self, y, atol)
      class(tolerances_t), intent(inout) :: self
      real(wp), intent(in) :: y(size(self%peak), 0:size(self%influence))
      real(wp), intent(out) :: atol(size(self%peak), 0:size(self%influence))
      integer :: j, n

      n = size(self%peak) - self%algebraic
      self%peak = max(self%peak, abs(y(:, 0)))
      atol(:n, 0) = self%floor*self%rtol*self%peak(:n)
      atol(n + 1:, 0) = self%rtol*self%peak(n + 1:)
      where (self%atol > 0) atol(:, 0) = self%atol
      do j = 1, size(self%influence)
         self%influence(j) = max(self%influence(j), maxval(abs(y(:, j))/self%peak))
         atol(:, j) = self%sensitivity_rtol*self%influence(j)*self%peak
         if (self%influence(j) == 0) atol(:, j) = huge(1.0_wp)
      end do
   end subroutine follow
end module dynowrap_fit_tolerances
