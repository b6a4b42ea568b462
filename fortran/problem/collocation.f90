!> Points and polynomials on a control interval, as fractions of it, and the rule for where path equalities hold.
module dynowrap_collocation
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: collocation_points, gauss_points, gauss_weights, lobatto_points, lagrange_weights, lagrange_slopes

   real(wp), parameter :: pi = acos(-1.0_wp)
   integer, parameter :: newton_steps = 8  !! From Chebyshev's points, five already reach rounding.
contains
   !> An equality gets as many points as a control has free values on an interval, since more cannot be met.
   !> Gauss's points are the most accurate. They would make a continuous control ring from one interval to the next,
   !> so it gets Lobatto's, as does a row of states alone; the interval before has settled the first of those.
   pure function collocation_points(degree, continuous, movable, is_read) result(fractions)
      integer, intent(in) :: degree(:)  !! Of each control, like the other arguments.
      logical, intent(in) :: continuous(:), movable(:)
      logical, intent(in) :: is_read(:)  !! Whether the row depends on it, directly or through algebraic states.
      real(wp), allocatable :: fractions(:)
      integer :: freedom(size(degree)), k

      freedom = degree + merge(0, 1, continuous)
      k = maxloc(freedom, 1, mask=is_read)
      if (k == 0) then
         fractions = lobatto_points(merge(minval(freedom, mask=movable), 1, any(movable)))
      else if (continuous(k)) then
         fractions = lobatto_points(freedom(k))
      else
         fractions = gauss_points(freedom(k))
         return
      end if
      fractions = fractions(2:)
   end function collocation_points

   !> The zeros of Legendre's polynomial of degree n, rising.
   pure function gauss_points(n) result(points)
      integer, intent(in) :: n
      real(wp) :: points(n)
      real(wp), dimension(n) :: x, value, slope
      integer :: i

      x = [(-cos(pi*(i - 0.25_wp)/(n + 0.5_wp)), i=1, n)]
      do i = 1, newton_steps
         call legendre(n, x, value, slope)
         x = x - value/slope
      end do
      points = 0.5_wp + (x - x(n:1:-1))/4
   end function gauss_points

   !> The weights of Gauss's rule, which add up to one.
   pure function gauss_weights(n) result(weights)
      integer, intent(in) :: n
      real(wp) :: weights(n)
      real(wp), dimension(n) :: x, value, slope

      x = 2*gauss_points(n) - 1
      call legendre(n, x, value, slope)
      weights = 1/((1 - x**2)*slope**2)
   end function gauss_weights

   !> Where a control's coefficients are its values: both ends and the extremes of Legendre's polynomial between them.
   !> A constant has the middle.
   pure function lobatto_points(degree) result(points)
      integer, intent(in) :: degree
      real(wp) :: points(degree + 1)
      real(wp), dimension(degree - 1) :: x, value, slope
      integer :: i

      points = 0.5_wp
      if (degree == 0) return
      x = [(-cos(pi*i/degree), i=1, degree - 1)]
      do i = 1, newton_steps
         call legendre(degree, x, value, slope)
         x = x + (1 - x**2)*slope/(degree*(degree + 1)*value)
      end do
      points = [0.0_wp, 0.5_wp + (x - x(degree - 1:1:-1))/4, 1.0_wp]
   end function lobatto_points

   elemental subroutine legendre(n, x, value, slope)
      integer, intent(in) :: n
      real(wp), intent(in) :: x
      real(wp), intent(out) :: value, slope
      real(wp) :: before, next
      integer :: k

      before = 0
      value = 1
      slope = 0
      do k = 1, n
         next = ((2*k - 1)*x*value - (k - 1)*before)/k
         slope = k*value + x*slope
         before = value
         value = next
      end do
   end subroutine legendre

   !> What the value at each node adds to the interpolating polynomial at `fraction`.
   pure function lagrange_weights(nodes, fraction) result(weights)
      real(wp), intent(in) :: nodes(:), fraction
      real(wp) :: weights(size(nodes))
      integer :: i

      do i = 1, size(nodes)
         weights(i) = product((fraction - nodes(:i - 1))/(nodes(i) - nodes(:i - 1))) &
                      *product((fraction - nodes(i + 1:))/(nodes(i) - nodes(i + 1:)))
      end do
   end function lagrange_weights

   !> The derivatives of `lagrange_weights` by the fraction.
   pure function lagrange_slopes(nodes, fraction) result(slopes)
      real(wp), intent(in) :: nodes(:), fraction
      real(wp) :: slopes(size(nodes)), weight
      integer :: i, j

      slopes = 0
      do i = 1, size(nodes)
         weight = 1
         do j = 1, size(nodes)
            if (j == i) cycle
            slopes(i) = (slopes(i)*(fraction - nodes(j)) + weight)/(nodes(i) - nodes(j))
            weight = weight*(fraction - nodes(j))/(nodes(i) - nodes(j))
         end do
      end do
   end function lagrange_slopes
end module dynowrap_collocation
