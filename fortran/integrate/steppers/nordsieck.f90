!> Variable-coefficient Adams and fixed-leading-coefficient BDF formulas on a Nordsieck array.
!>
!> Column j of the array is h**j y^(j)/j!. In x = (time - t)/h, past points lie at x = -xi(i), with xi(1) = 1.
!> Everything follows from the node polynomials P_k(x) = (x + xi(1)) ... (x + xi(k)).
module dynowrap_nordsieck
   use dynowrap_kinds, only: wp
   use dynowrap_stepper, only: max_degree
   implicit none (type, external)
   private
   public :: adams_formula, bdf_formula, order_change, shift, rescale

   integer, parameter, public :: max_adams_order = max_degree, max_bdf_order = 5
   !> The leading coefficient of BDF at each order.
   real(wp), parameter, public :: harmonic(0:max_bdf_order + 1) = [0, 60, 90, 110, 125, 137, 147]/60.0_wp

   !> One step's coefficients at order q. D is the column that would follow the last, q + 1.
   type, public :: formula_t
      real(wp) :: l(0:max_degree)  !! Column j gains l(j) times the correction.
      real(wp) :: next_column      !! D, as a multiple of the correction.
      real(wp) :: error            !! The local error, as a multiple of the correction.
      real(wp) :: error_below      !! That of order q - 1, as a multiple of column q.
      real(wp) :: error_above      !! That of order q + 1, as a multiple of the change in D since the last step.
      real(wp) :: raise            !! The new column at order q + 1, as a multiple of the correction.
   end type formula_t
contains
   !> The correction vanishes at the last point, and its slope at q - 1 past points.
   pure subroutine adams_formula(q, xi, formula)
      integer, intent(in) :: q
      real(wp), intent(in) :: xi(:)
      type(formula_t), intent(out) :: formula
      integer :: j
      real(wp), parameter :: moments(0:max_degree + 1) = [((-1.0_wp)**j/(j + 1), j=0, max_degree + 1)]  ! Over [-1, 0].
      real(wp) :: p(0:max_degree), area

      call node_polynomial(xi(:q - 2), p)
      formula%error_below = q*abs(dot_product(p(:q - 2), moments(1:q - 1)))
      if (q > 1) call add_node(xi(q - 1), q - 1, p)
      area = dot_product(p(:q - 1), moments(:q - 1))
      formula%l(0) = 1
      do j = 1, q
         formula%l(j) = p(j - 1)/(j*area)
      end do
      formula%next_column = 1/((q + 1)*xi(q)*area)
      formula%raise = formula%next_column
      formula%error = abs(dot_product(p(:q - 1), moments(1:q)))/(xi(q)*area)
      call add_node(xi(q), q, p)
      formula%error_above = abs(dot_product(p(:q), moments(1:q + 1)))*(q + 1)/xi(q + 1)
   end subroutine adams_formula

   !> The correction vanishes at q - 1 past points, and at one more, placed so that l(1) depends on the order alone.
   pure subroutine bdf_formula(q, xi, formula)
      integer, intent(in) :: q
      real(wp), intent(in) :: xi(:)
      type(formula_t), intent(out) :: formula
      real(wp) :: p(0:max_degree), per_extra_node

      call node_polynomial(xi(:q - 1), p)
      per_extra_node = harmonic(q) - sum(1/xi(:q - 1))
      p(q) = 0
      formula%l(0) = 1
      formula%l(1:q) = (p(1:q) + per_extra_node*p(:q - 1))/p(0)
      formula%raise = (xi(q)*per_extra_node - 1)/(xi(q)**2*p(0))
      formula%next_column = 1/(p(0)*xi(q)*(1 + q*slope_defect(q)))
      formula%error = error_constant(q)*formula%next_column
      formula%error_below = 0
      if (q > 1) formula%error_below = error_constant(q - 1)
      formula%error_above = error_constant(q + 1)*(q + 1)/((q + 2)*xi(q + 1))
   contains
      !> 1 at constant steps. Very uneven ones can cancel it, which the next term of the error would not follow.
      pure real(wp) function slope_defect(k)
         integer, intent(in) :: k

         slope_defect = max(abs(1 + sum(1/xi(:k)) - harmonic(k)), 0.5_wp)
      end function slope_defect

      pure real(wp) function error_constant(k)
         integer, intent(in) :: k

         error_constant = product(xi(:k))*slope_defect(k)/harmonic(k)
      end function error_constant
   end subroutine bdf_formula

   !> The monic polynomial of this degree that can be added to the array without disturbing the order below.
   pure subroutine order_change(adams, degree, xi, d)
      logical, intent(in) :: adams
      integer, intent(in) :: degree
      real(wp), intent(in) :: xi(:)
      real(wp), intent(out) :: d(2:max_degree)  !! The first two coefficients are zero.
      real(wp) :: p(0:max_degree)
      integer :: j

      call node_polynomial(xi(:degree - 2), p)
      do j = 2, degree
         d(j) = p(j - 2)
         if (adams) d(j) = d(j)*degree/j
      end do
   end subroutine order_change

   pure subroutine node_polynomial(nodes, p)
      real(wp), intent(in) :: nodes(:)
      real(wp), intent(out) :: p(0:max_degree)
      integer :: k

      p(0) = 1
      do k = 1, size(nodes)
         call add_node(nodes(k), k, p)
      end do
   end subroutine node_polynomial

   !> Multiply the monic p by x + node, which brings it to this degree.
   pure subroutine add_node(node, degree, p)
      real(wp), intent(in) :: node
      integer, intent(in) :: degree
      real(wp), intent(inout) :: p(0:max_degree)
      integer :: j

      p(degree) = 1
      do j = degree - 1, 1, -1
         p(j) = p(j - 1) + node*p(j)
      end do
      p(0) = node*p(0)
   end subroutine add_node

   !> Move the array's origin one step on.
   pure subroutine shift(n, q, z)
      integer, intent(in) :: n, q
      real(wp), intent(inout) :: z(n, 0:q)
      integer :: i, j, k

      do k = 0, q - 1
         do j = q - 1, k, -1
            !$omp simd
            do i = 1, n
               z(i, j) = z(i, j) + z(i, j + 1)
            end do
         end do
      end do
   end subroutine shift

   !> The array for a step `ratio` times as long.
   pure subroutine rescale(n, q, z, ratio, scaled)
      integer, intent(in) :: n, q
      real(wp), intent(in) :: z(n, 0:q), ratio
      real(wp), intent(out) :: scaled(n, 0:q)
      real(wp) :: power
      integer :: i, j

      power = 1
      do j = 0, q
         !$omp simd
         do i = 1, n
            scaled(i, j) = power*z(i, j)
         end do
         power = power*ratio
      end do
   end subroutine rescale
end module dynowrap_nordsieck
