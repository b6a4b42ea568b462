!> Interval arithmetic, after Moore, Methods and Applications of Interval Analysis (1979).
!>
!> Bounds are rounded to nearest, as the tape's values are, and not outwards. Rounding is monotone, so they enclose what
!> the tape computes, and a constant stays a point. A bound of zero stands for the zero of its own sign.
module dynowrap_intervals
   use dynowrap_kinds, only: wp, infinity, is_finite
   implicit none (type, external)
   private
   public :: operator(+), operator(-), operator(*), operator(/)
   public :: point, hull, clipped, magnitude, square, is_empty, is_point, is_bounded, holds

   !> The numbers from `low` to `high`, which may be infinite; none if low > high.
   type, public :: interval_t
      real(wp) :: low, high
      logical :: undefined = .false.  !! Whether NaN may occur as well.
   end type interval_t

   type(interval_t), parameter, public :: whole_line = interval_t(-infinity, infinity), &
                                          empty = interval_t(infinity, -infinity), &
                                          only_nan = interval_t(infinity, -infinity, .true.)

   interface operator(+)
      module procedure add
   end interface operator(+)
   interface operator(-)
      module procedure subtract, negate
   end interface operator(-)
   interface operator(*)
      module procedure multiply
   end interface operator(*)
   interface operator(/)
      module procedure divide
   end interface operator(/)
contains
   elemental type(interval_t) function point(x)
      real(wp), intent(in) :: x

      point = interval_t(x, x)
      if (x /= x) point = only_nan
   end function point

   elemental logical function is_empty(a)
      type(interval_t), intent(in) :: a

      is_empty = a%low > a%high
   end function is_empty

   !> Whether there is just one value, be it a number or NaN.
   elemental logical function is_point(a)
      type(interval_t), intent(in) :: a

      is_point = merge(is_empty(a), a%low == a%high, a%undefined)
   end function is_point

   !> Whether every value is a finite number.
   elemental logical function is_bounded(a)
      type(interval_t), intent(in) :: a

      is_bounded = is_finite(a%low) .and. is_finite(a%high) .and. .not. a%undefined
   end function is_bounded

   elemental logical function holds(a, x)
      type(interval_t), intent(in) :: a
      real(wp), intent(in) :: x

      holds = a%low <= x .and. x <= a%high
   end function holds

   elemental logical function has_infinity(a)
      type(interval_t), intent(in) :: a

      has_infinity = a%low == -infinity .or. a%high == infinity
   end function has_infinity

   elemental type(interval_t) function hull(a, b)
      type(interval_t), intent(in) :: a, b

      hull = interval_t(min(a%low, b%low), max(a%high, b%high), a%undefined .or. b%undefined)
   end function hull

   !> The part within a function's domain. The rest gives NaN.
   elemental type(interval_t) function clipped(a, low, high)
      type(interval_t), intent(in) :: a
      real(wp), intent(in) :: low, high

      clipped = interval_t(max(a%low, low), min(a%high, high), a%undefined .or. a%low < low .or. a%high > high)
      if (is_empty(clipped)) clipped = only_nan
   end function clipped

   elemental type(interval_t) function magnitude(a)
      type(interval_t), intent(in) :: a

      magnitude = only_nan
      if (is_empty(a)) return
      magnitude = interval_t(abs(max(a%low, -a%high, 0.0_wp)), max(abs(a%low), abs(a%high)), a%undefined)
   end function magnitude

   elemental type(interval_t) function square(a)
      type(interval_t), intent(in) :: a

      square = magnitude(a)
      if (.not. is_empty(a)) square = interval_t(square%low**2, square%high**2, a%undefined)
   end function square

   elemental type(interval_t) function negate(a)
      type(interval_t), intent(in) :: a

      negate = interval_t(-a%high, -a%low, a%undefined)
   end function negate

   elemental type(interval_t) function add(a, b) result(c)
      type(interval_t), intent(in) :: a, b

      c = only_nan
      if (is_empty(a) .or. is_empty(b)) return
      c = interval_t(a%low + b%low, a%high + b%high, a%undefined .or. b%undefined)
      if (a%low + b%high /= a%low + b%high .or. a%high + b%low /= a%high + b%low) c%undefined = .true.
      if (c%low /= c%low) c%low = -infinity
      if (c%high /= c%high) c%high = infinity
   end function add

   elemental type(interval_t) function subtract(a, b)
      type(interval_t), intent(in) :: a, b

      subtract = a + (-b)
   end function subtract

   elemental type(interval_t) function multiply(a, b) result(c)
      type(interval_t), intent(in) :: a, b

      c = only_nan
      if (is_empty(a) .or. is_empty(b)) return
      c = spanning([a%low*b%low, a%low*b%high, a%high*b%low, a%high*b%high])
      c%undefined = a%undefined .or. b%undefined .or. (holds(a, 0.0_wp) .and. has_infinity(b)) &
                    .or. (holds(b, 0.0_wp) .and. has_infinity(a))
   end function multiply

   !> A divisor of one sign that touches zero gives one infinite bound, so exp(-1/x**2) stays within [0, 1].
   elemental type(interval_t) function divide(a, b) result(c)
      type(interval_t), intent(in) :: a, b

      c = only_nan
      if (is_empty(a) .or. is_empty(b)) return
      c = whole_line
      if (b%low /= 0 .or. b%high /= 0) then
         if (sign(1.0_wp, b%low) == sign(1.0_wp, b%high)) then
            c = spanning([a%low/b%low, a%low/b%high, a%high/b%low, a%high/b%high])
         end if
      end if
      c%undefined = a%undefined .or. b%undefined .or. (holds(a, 0.0_wp) .and. holds(b, 0.0_wp)) &
                    .or. (has_infinity(a) .and. has_infinity(b))
   end function divide

   !> From the corners of a product or quotient. Beside a corner that is NaN, the others and zero span all values.
   pure type(interval_t) function spanning(corners)
      real(wp), intent(in) :: corners(4)
      real(wp) :: numbers(4)

      numbers = merge(corners, 0.0_wp, corners == corners)
      spanning = interval_t(min(numbers(1), numbers(2), numbers(3), numbers(4)), &
                            max(numbers(1), numbers(2), numbers(3), numbers(4)))
   end function spanning
end module dynowrap_intervals
