!> The ranges of the special functions and of their slopes over an interval.
module dynowrap_special_ranges
   use dynowrap_intervals, only: operator(+), operator(-), operator(*), clipped, hull, interval_t, is_empty, &
      only_nan, point, whole_line
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_special_functions, only: family_gamma, family_i, family_j, family_k, family_polygamma, &
      family_scaled_i, family_scaled_k, family_y, special_value
   implicit none (type, external)
   private
   public :: special_range, special_slope

   real(wp), parameter :: between_turns = 3  !! No two extremes of J or Y are closer.
   real(wp), parameter :: last_turn = 1000   !! The others have none beyond, up to the highest order that is traced.
   integer, parameter :: bisections = 40     !! The value at an extreme is off by the square of the error in its place.
contains
   pure recursive type(interval_t) function special_range(given, order, family) result(y)
      type(interval_t), intent(in) :: given
      integer, intent(in) :: order, family
      type(interval_t) :: x

      x = given
      if (any(family == [family_y, family_k, family_scaled_k])) x = clipped(given, 0.0_wp, infinity)
      y = only_nan
      if (is_empty(x)) return
      if (x%low == x%high) then
         y = point(special_value(x%low, order, family))
      else if (family == family_j .and. x%high - x%low > between_turns) then
         y = interval_t(-1.0_wp, 1.0_wp)
      else if (family == family_y .and. x%high - x%low > between_turns) then
         y%high = hypot(special_value(x%low, order, family_j), special_value(x%low, order, family_y))  ! It only falls.
         y = interval_t(-y%high, y%high)
      else if (any(family == [family_gamma, family_polygamma]) .and. holds_pole(x)) then
         y = interval_t(-infinity, infinity, .true.)
      else if (x%low < 0 .and. x%high > 0) then
         y = hull(with_one_turn(x%low, -tiny(1.0_wp), order, family), with_one_turn(0.0_wp, x%high, order, family))
      else
         y = with_one_turn(x%low, x%high, order, family)
      end if
      y%undefined = y%undefined .or. x%undefined
   end function special_range

   !> The gamma function has one at zero and at each whole number below.
   pure logical function holds_pole(x)
      type(interval_t), intent(in) :: x

      holds_pole = x%low <= 0 .and. (x%high >= 0 .or. aint(x%low) <= x%high)
   end function holds_pole

   !> Over an interval with at most one extreme inside. Where the slope vanishes at an end, its sign tells nothing,
   !> so the extreme is sought from the end at which it is steeper.
   pure recursive type(interval_t) function with_one_turn(first, last, order, family) result(y)
      real(wp), intent(in) :: first, last
      integer, intent(in) :: order, family
      real(wp) :: ends(2), slopes(2), middle
      integer :: k, known

      ends = [first, last]
      y = hull(point(special_value(first, order, family)), point(special_value(last, order, family)))
      if (y%undefined) y = interval_t(-infinity, infinity, .true.)
      slopes = [slope_at(first, order, family), slope_at(last, order, family)]
      if (all(slopes > 0) .or. all(slopes < 0) .or. y%undefined) return
      ends = min(max(ends, -last_turn), last_turn)
      if (any(family == [family_j, family_y]) .or. ends(1) == ends(2)) ends = [first, last]
      known = merge(1, 2, abs(slopes(1)) > abs(slopes(2)))
      do k = 1, bisections
         middle = sum(ends/2)
         ends(merge(known, 3 - known, slope_at(middle, order, family)*sign(1.0_wp, slopes(known)) > 0)) = middle
      end do
      y = hull(y, point(special_value(middle, order, family)))
   end function with_one_turn

   pure recursive real(wp) function slope_at(x, order, family) result(found)
      real(wp), intent(in) :: x
      integer, intent(in) :: order, family
      type(interval_t) :: slope

      slope = special_slope(point(x), order, family)
      found = slope%low
   end function slope_at

   !> By the recurrences of DLMF 10.6.1 and 10.29.1, as in `dynowrap_derivatives`.
   pure recursive type(interval_t) function special_slope(x, order, family) result(slope)
      type(interval_t), intent(in) :: x
      integer, intent(in) :: order, family
      type(interval_t), parameter :: half = interval_t(0.5_wp, 0.5_wp)

      select case (family)
      case (family_j, family_y)
         slope = half*(special_range(x, order - 1, family) - special_range(x, order + 1, family))
      case (family_i, family_k, family_scaled_i, family_scaled_k)
         slope = half*(special_range(x, order - 1, family) + special_range(x, order + 1, family))
         if (family == family_k) slope = -slope
         if (family == family_scaled_k) slope = special_range(x, order, family) - slope
         if (family == family_scaled_i) slope = slope - special_range(x, order, family)* &
                                                interval_t(merge(-1, 1, x%low < 0), merge(-1, 1, x%high < 0))
      case (family_gamma)
         slope = special_range(x, 0, family)*special_range(x, 0, family_polygamma)
      case (family_polygamma)
         slope = special_range(x, order + 1, family)
      case default
         slope = whole_line
      end select
   end function special_slope
end module dynowrap_special_ranges
