!> Bessel functions of whole order, and the gamma function with its logarithmic derivatives.
module dynowrap_special_functions
   use, intrinsic :: iso_c_binding, only: wp => c_double
   implicit none (type, external)
   private
   public :: special_value

   !> As in `dynowrap._trace.record.Family`. The scaled ones are exp(-|x|) I(x) and exp(x) K(x). The polygamma
   !> function of order -1 is log|gamma|.
   integer, parameter, public :: family_j = 1, family_y = 2, family_i = 3, family_k = 4, family_scaled_i = 5, &
                                 family_scaled_k = 6, family_gamma = 7, family_polygamma = 8

   real(wp), parameter :: pi = acos(-1.0_wp), negligible = epsilon(1.0_wp)/8
   real(wp), parameter :: far = 20  !! From here on, the asymptotic series reach the rounding before they diverge.
contains
   elemental real(wp) function special_value(x, order, family) result(y)
      real(wp), intent(in) :: x
      integer, intent(in) :: order, family
      integer :: n

      n = abs(order)
      y = x
      if (x /= x) return
      select case (family)
      case (family_j)
         y = merge(-1, 1, order < 0 .and. btest(n, 0))*bessel_jn(n, x)
      case (family_y)
         y = merge(-1, 1, order < 0 .and. btest(n, 0))*bessel_yn(n, x)
      case (family_i, family_scaled_i)
         y = merge(-1, 1, x < 0 .and. btest(n, 0))*scaled_i(n, abs(x))
         if (family == family_i) y = y*exp(abs(x))
      case (family_k, family_scaled_k)
         y = scaled_k(n, x)
         if (family == family_k) y = y*exp(-x)
      case (family_gamma)
         y = gamma(x)
      case default
         if (order < 0) y = log_gamma(x)
         if (order >= 0) y = polygamma(order, x)
      end select
   end function special_value

   !> By the power series, whose terms are all positive, or else by Hankel's (DLMF 10.25.2 and 10.40.1).
   pure real(wp) function scaled_i(n, x) result(total)
      integer, intent(in) :: n
      real(wp), intent(in) :: x
      real(wp) :: term
      integer :: k
      logical :: is_far

      is_far = x > max(far, real(n, wp)**2)
      if (is_far) then
         term = 1/(sqrt(2*pi)*sqrt(x))
      else
         term = exp(-x)*product([(x/(2*k), k=1, n)])
      end if
      total = term
      k = 0
      do while (abs(term) > negligible*total)
         k = k + 1
         if (is_far) then
            term = term*((2*k - 1)**2 - 4*n**2)/(8*k)/x
         else
            term = term*x**2/(4*k*(k + n))
         end if
         total = total + term
      end do
   end function scaled_i

   !> The integral of exp(x - x cosh t) cosh(n t) over t > 0 (DLMF 10.32.9). The trapezoidal rule converges
   !> geometrically on it: a step of half the peak's width, and at most 0.2, leaves only rounding.
   pure real(wp) function scaled_k(n, x) result(total)
      integer, intent(in) :: n
      real(wp), intent(in) :: x
      real(wp) :: step, term
      integer :: k

      if (.not. (x > 0 .and. x <= huge(x))) then
         total = abs(1/sqrt(x))
         return
      end if
      step = 0.5_wp/sqrt(6.25_wp + x + n)
      total = 0.5_wp
      term = 1
      k = 0
      do while (term > negligible*total)
         k = k + 1
         associate (t => k*step)
            term = exp(n*t - 2*(sqrt(x)*sinh(t/2))**2)*(1 + exp(-2*n*t))/2
         end associate
         total = total + term
      end do
      total = step*total
   end function scaled_k

   !> By reflection and recurrence to where the asymptotic series holds (DLMF 5.15.5, 5.15.6 and 5.15.9).
   pure recursive real(wp) function polygamma(n, x) result(y)
      integer, intent(in) :: n
      real(wp), intent(in) :: x
      real(wp), parameter :: bernoulli(*) = [1/6.0_wp, -1/30.0_wp, 1/42.0_wp, -1/30.0_wp, 5/66.0_wp, -691/2730.0_wp, &
                                             7/6.0_wp]
      real(wp) :: z
      integer :: k

      if (x < 0) then
         y = (-1)**n*polygamma(n, 1 - x) - pi**(n + 1)*cotangent_derivative(n, pi*(x - anint(x)))
         if (x == anint(x)) y = 0*y  ! At a pole it is undefined.
         return
      end if
      y = 0
      z = x
      do while (z < far)
         y = y + gamma(n + 1.0_wp)/z**(n + 1)
         z = z + 1
      end do
      if (n == 0) y = y - log(z)
      if (n > 0) y = y + gamma(real(n, wp))/z**n
      y = y + gamma(n + 1.0_wp)/(2*z**(n + 1))
      y = y + sum([(bernoulli(k)*gamma(real(2*k + n, wp))/gamma(2*k + 1.0_wp)/z**(2*k + n), k=1, size(bernoulli))])
      y = -(-1)**n*y
   end function polygamma

   !> Each is a polynomial in c = cot(angle), since dc = -(1 + c**2).
   pure real(wp) function cotangent_derivative(n, angle) result(y)
      integer, intent(in) :: n
      real(wp), intent(in) :: angle
      real(wp) :: powers(-1:n + 2)
      integer :: j, k

      powers = 0
      powers(1) = 1
      do j = 1, n
         powers(0:n + 1) = [(-(k + 1)*powers(k + 1) - (k - 1)*powers(k - 1), k=0, n + 1)]
      end do
      y = powers(n + 1)
      do k = n, 0, -1
         y = y/tan(angle) + powers(k)
      end do
   end function cotangent_derivative
end module dynowrap_special_functions
