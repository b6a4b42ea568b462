!> For each operation of a graph: the range of its values over intervals, and the range of its slope.
module dynowrap_interval_rules
   use dynowrap_graph, only: operation_value
   use dynowrap_intervals, only: operator(+), operator(-), operator(*), operator(/), clipped, empty, holds, hull, &
      interval_t, is_bounded, is_empty, is_point, magnitude, &
      only_nan, point, square, whole_line
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_operations, only: op_abs, op_acos, op_acosh, op_add, op_asin, op_asinh, op_atan, op_atan2, op_atanh, &
      op_cbrt, op_cos, op_cosh, op_divide, op_equal, op_erf, op_erfc, op_exp, op_expm1, op_hypot, op_less, &
      op_less_equal, op_log, op_log10, op_log1p, op_log2, op_maximum, op_minimum, op_multiply, op_negate, op_or_else, &
      op_power, op_quotient, op_remainder, op_sin, op_sinh, op_special, op_sqrt, op_subtract, op_tan, op_tanh
   use dynowrap_special_ranges, only: special_range, special_slope
   implicit none (type, external)
   private
   public :: range_of, slope_of, lookup_range, piece_of, crosses_cut, can_be_true, can_be_false

   real(wp), parameter :: pi = acos(-1.0_wp)
   type(interval_t), parameter :: unit = interval_t(1.0_wp, 1.0_wp)
contains
   !> Any operation but a lookup or a choice. Operands that it lacks are ignored.
   type(interval_t) function range_of(op, a, b, c) result(y)
      integer, intent(in) :: op
      type(interval_t), intent(in) :: a, b, c

      select case (op)
      case (op_add)
         y = a + b
      case (op_subtract)
         y = a - b
      case (op_multiply)
         y = a*b
      case (op_divide)
         y = a/b
      case (op_power)
         y = power(a, b)
      case (op_atan2)
         y = corners(op, a, b)
         if (crosses_cut(a, b)) y = interval_t(-pi, pi, y%undefined)
      case (op_minimum, op_maximum)
         y = corners(op, a, b)
      case (op_hypot)
         y = corners(op, magnitude(a), magnitude(b))
         if (y%undefined .and. max(-a%low, a%high, -b%low, b%high) == infinity) y = hull(y, point(infinity))
      case (op_less, op_less_equal, op_equal)
         y = comparison(op, a, b)
      case (op_or_else)
         y = interval_t(a%low, a%high)
         if (a%undefined) y = hull(y, b)
      case (op_quotient)
         y = a/b
         if (is_bounded(y)) y = corners(op, a, b)
         if (.not. is_bounded(y)) y = interval_t(-infinity, infinity, .true.)
      case (op_remainder)
         y = remainder(a, b, c)
      case (op_special)
         y = special_range(a, nint(b%low), nint(c%low))
      case default
         y = elementary(op, a)
      end select
   end function range_of

   type(interval_t) function elementary(op, a) result(y)
      integer, intent(in) :: op
      type(interval_t), intent(in) :: a

      select case (op)
      case (op_negate)
         y = -a
      case (op_abs)
         y = magnitude(a)
      case (op_cosh)
         y = monotone(op, magnitude(a))
      case (op_sqrt, op_log, op_log2, op_log10)
         y = monotone(op, clipped(a, 0.0_wp, infinity))
      case (op_log1p)
         y = monotone(op, clipped(a, -1.0_wp, infinity))
      case (op_acosh)
         y = monotone(op, clipped(a, 1.0_wp, infinity))
      case (op_asin, op_acos, op_atanh)
         y = monotone(op, clipped(a, -1.0_wp, 1.0_wp))
      case (op_sin, op_cos)
         y = monotone(op, a)
         if (passes(a, merge(pi/2, 0.0_wp, op == op_sin), 2*pi)) y = hull(y, unit)
         if (passes(a, merge(-pi/2, pi, op == op_sin), 2*pi)) y = hull(y, -unit)
      case (op_tan)
         y = monotone(op, a)
         if (passes(a, pi/2, pi)) y = hull(y, whole_line)
      case default
         y = monotone(op, a)
      end select
   end function elementary

   !> The hull of the values at both ends.
   type(interval_t) function monotone(op, a) result(y)
      integer, intent(in) :: op
      type(interval_t), intent(in) :: a

      y = only_nan
      if (is_empty(a)) return
      y = point(operation_value(op, a%low, 0.0_wp, 0.0_wp))
      if (a%high > a%low) y = hull(y, point(operation_value(op, a%high, 0.0_wp, 0.0_wp)))
      y%undefined = y%undefined .or. a%undefined
   end function monotone

   !> For an operation that is monotone in each operand.
   type(interval_t) function corners(op, a, b) result(y)
      integer, intent(in) :: op
      type(interval_t), intent(in) :: a, b
      integer :: i, j

      y = only_nan
      if (is_empty(a) .or. is_empty(b)) return
      y%undefined = a%undefined .or. b%undefined
      do i = 1, merge(2, 1, a%high > a%low)
         do j = 1, merge(2, 1, b%high > b%low)
            y = hull(y, point(operation_value(op, merge(a%low, a%high, i == 1), merge(b%low, b%high, j == 1), 0.0_wp)))
         end do
      end do
   end function corners

   !> Whether `a` may hold phase + k*period for a whole k. In doubt from rounding, it does.
   pure logical function passes(a, phase, period)
      type(interval_t), intent(in) :: a
      real(wp), intent(in) :: phase, period
      real(wp) :: first, last, doubt

      passes = .false.
      if (a%low >= a%high) return
      first = (a%low - phase)/period
      last = (a%high - phase)/period
      doubt = 4*epsilon(doubt)*max(abs(first), abs(last), 1.0_wp)
      passes = .not. modulo(last + doubt, 1.0_wp) > last - first + 2*doubt
   end function passes

   !> Whether the angle of (x, y) may jump, on the negative x axis or at the origin.
   pure logical function crosses_cut(y, x)
      type(interval_t), intent(in) :: y, x

      crosses_cut = holds(y, 0.0_wp) .and. x%low <= 0
   end function crosses_cut

   type(interval_t) function power(a, b) result(y)
      type(interval_t), intent(in) :: a, b
      type(interval_t) :: sizes

      y = empty
      if (a%high >= 0) y = corners(op_power, interval_t(abs(max(a%low, 0.0_wp)), abs(a%high)), b)
      if (a%low < 0 .and. .not. is_empty(b)) then
         ! A negative base needs a whole exponent, whose parity gives the sign.
         sizes = corners(op_power, magnitude(interval_t(a%low, min(a%high, 0.0_wp))), b)
         if (b%low == b%high .and. b%low == aint(b%low)) then
            y = hull(y, merge(-sizes, sizes, abs(mod(b%low, 2.0_wp)) == 1))
         else
            if (b%low < b%high .or. a%low == -infinity) y = hull(y, hull(sizes, -sizes))
            y%undefined = .true.
         end if
      end if
      ! NaN**0 and 1**NaN are 1.
      if ((a%undefined .and. holds(b, 0.0_wp)) .or. (b%undefined .and. holds(a, 1.0_wp))) y = hull(y, unit)
      y%undefined = y%undefined .or. a%undefined .or. b%undefined
   end function power

   pure type(interval_t) function comparison(op, a, b) result(y)
      integer, intent(in) :: op
      type(interval_t), intent(in) :: a, b
      logical :: always, sometimes

      select case (op)
      case (op_less)
         always = a%high < b%low
         sometimes = a%low < b%high
      case (op_less_equal)
         always = a%high <= b%low
         sometimes = a%low <= b%high
      case default
         always = a%high <= b%low .and. b%high <= a%low
         sometimes = a%low <= b%high .and. b%low <= a%high
      end select
      always = always .and. .not. (a%undefined .or. b%undefined)
      sometimes = sometimes .and. .not. (is_empty(a) .or. is_empty(b))
      y = interval_t(merge(1.0_wp, 0.0_wp, always), merge(1.0_wp, 0.0_wp, sometimes))
   end function comparison

   !> Of a % b, given the range of a // b.
   type(interval_t) function remainder(a, b, times) result(y)
      type(interval_t), intent(in) :: a, b, times

      if (is_point(times) .and. is_bounded(times) .and. is_bounded(a) .and. is_bounded(b)) then
         y = hull(point(operation_value(op_remainder, a%low, merge(b%high, b%low, times%low > 0), times%low)), &
                  point(operation_value(op_remainder, a%high, merge(b%low, b%high, times%low > 0), times%low)))
      else
         y = hull(b, point(0.0_wp))
         y%undefined = y%undefined .or. holds(b, 0.0_wp) .or. .not. is_bounded(a)
      end if
   end function remainder

   !> How many of the ascending knots lie at or below x.
   pure integer function piece_of(x, knots) result(low)
      real(wp), intent(in) :: x, knots(:)
      integer :: step

      low = 0
      step = shiftl(1, bit_size(low) - leadz(size(knots)))
      do while (step > 1)
         step = step/2
         if (low + step > size(knots)) cycle
         if (knots(low + step) <= x) low = low + step
      end do
   end function piece_of

   pure type(interval_t) function lookup_range(a, knots, values) result(y)
      type(interval_t), intent(in) :: a
      real(wp), intent(in) :: knots(:), values(0:)
      integer :: piece

      y = empty
      if (a%undefined) y = point(values(0))
      if (is_empty(a)) return
      do piece = piece_of(a%low, knots), piece_of(a%high, knots)
         y = hull(y, point(values(piece)))
      end do
   end function lookup_range

   pure logical function can_be_true(condition)
      type(interval_t), intent(in) :: condition

      can_be_true = condition%undefined .or. condition%low < 0 .or. condition%high > 0
   end function can_be_true

   pure logical function can_be_false(condition)
      type(interval_t), intent(in) :: condition

      can_be_false = holds(condition, 0.0_wp)
   end function can_be_false

   !> Of y = op(a, b, c) along a path on which a and b have the slopes da and db, and y is bounded. Across a kink it
   !> holds the slopes of both sides, for which the mean value theorem still holds. Across a jump it is the whole line.
   type(interval_t) function slope_of(op, a, b, c, y, da, db) result(dy)
      integer, intent(in) :: op
      type(interval_t), intent(in) :: a, b, c, y, da, db

      dy = whole_line
      select case (op)
      case (op_add)
         dy = da + db
      case (op_subtract)
         dy = da - db
      case (op_multiply)
         dy = da*b + a*db
      case (op_divide, op_quotient)
         dy = (da - y*db)/b
      case (op_remainder)
         if (is_point(c)) dy = da - c*db
      case (op_special)
         dy = special_slope(a, nint(b%low), nint(c%low))*da
      case (op_power)
         dy = b*power(a, b - unit)*da
         if (.not. is_point(b)) dy = dy + y*elementary(op_log, a)*db
      case (op_atan2)
         if (.not. crosses_cut(a, b)) dy = (b*da - a*db)/(square(a) + square(b))
      case (op_hypot)
         dy = clipped(a/y, -1.0_wp, 1.0_wp)*da + clipped(b/y, -1.0_wp, 1.0_wp)*db
      case (op_minimum, op_maximum)
         dy = hull(da, db)
         if (a%high <= b%low) dy = merge(da, db, op == op_minimum)
         if (b%high <= a%low) dy = merge(db, da, op == op_minimum)
      case (op_or_else)
         if (.not. a%undefined) dy = da
         if (is_empty(a)) dy = db
      case default
         dy = derivative(op, a, y)*da
      end select
      if (is_empty(dy)) dy = whole_line
      dy%undefined = .false.
   end function slope_of

   !> dy/dx for y = op(x); the whole line for a step.
   type(interval_t) function derivative(op, x, y) result(slope)
      integer, intent(in) :: op
      type(interval_t), intent(in) :: x, y

      select case (op)
      case (op_negate)
         slope = -unit
      case (op_abs)
         slope = interval_t(merge(1.0_wp, -1.0_wp, x%low >= 0), merge(-1.0_wp, 1.0_wp, x%high <= 0 .and. x%low < 0))
      case (op_sqrt)
         slope = point(0.5_wp)/y
      case (op_cbrt)
         slope = point(1/3.0_wp)/square(y)
      case (op_exp)
         slope = y
      case (op_expm1)
         slope = elementary(op_exp, x)
      case (op_log)
         slope = unit/x
      case (op_log2, op_log10)
         slope = point(1/log(merge(2.0_wp, 10.0_wp, op == op_log2)))/x
      case (op_log1p)
         slope = unit/(unit + x)
      case (op_sin)
         slope = elementary(op_cos, x)
      case (op_cos)
         slope = -elementary(op_sin, x)
      case (op_tan)
         slope = unit + square(y)
      case (op_sinh)
         slope = elementary(op_cosh, x)
      case (op_cosh)
         slope = elementary(op_sinh, x)
      case (op_tanh)
         slope = unit - square(y)
      case (op_erf, op_erfc)
         slope = point(merge(2, -2, op == op_erf)/sqrt(pi))*elementary(op_exp, -square(x))
      case (op_atan)
         slope = unit/(unit + square(x))
      case (op_asinh)
         slope = unit/corners(op_hypot, unit, magnitude(x))
      case (op_asin, op_acos)
         slope = merge(unit, -unit, op == op_asin)/elementary(op_sqrt, unit - square(x))
      case (op_acosh)
         slope = unit/elementary(op_sinh, y)
      case (op_atanh)
         slope = unit/(unit - square(x))
      case default
         slope = whole_line
      end select
   end function derivative
end module dynowrap_interval_rules
