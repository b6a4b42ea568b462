!> Profile-likelihood intervals: how far one unknown can move, with the others fitted again, before the cost tells.
module dynowrap_fit_profile
   use dynowrap_fit_search, only: point_t, search_t
   use dynowrap_kinds, only: wp, infinity
   implicit none (type, external)
   private
   public :: profile_interval

   !> Steps double, and after the first eight grow faster, so that fourteen reach 1e8 standard errors.
   integer, parameter :: most_widenings = 14, plain_widenings = 8
   integer, parameter :: most_refinements = 40  !! Every third halves the bracket, which gives four digits at worst.
   integer, parameter :: most_iterations = 200  !! Of a refit; far from the minimum the valley is curved.
   real(wp), parameter :: refit_tolerance = 1e-8_wp   !! Well below the share that any level adds to the cost.
   real(wp), parameter :: height_tolerance = 1e-4_wp  !! The error of an end, as a share of its distance.
   real(wp), parameter :: narrowest_bracket = 1e-6_wp  !! Where the cost jumps, so that no height is right.
   real(wp), parameter :: blind_step = 0.1_wp  !! Of the value, for an unknown with no standard error.
   real(wp), parameter :: widest_exponent = 200  !! Keeps a logarithmic unknown and its square finite.

   !> Offsets count from the best value, on the logarithmic scale if the unknown is logarithmic.
   type :: profile_t
      integer :: index
      real(wp) :: best, bounds(2), rise, least = 0
      logical :: logarithmic
   end type profile_t
contains
   !> Where the cost has risen by `rise` on either side of the best point, or the bound if it never does.
   recursive subroutine profile_interval(search, index, rise, width, low, high)
      type(search_t), intent(inout) :: search
      integer, intent(in) :: index
      real(wp), intent(in) :: rise, width  !! The latter is a first step, or NaN.
      real(wp), intent(out) :: low, high
      real(wp) :: step
      type(profile_t) :: profile
      type(point_t) :: point

      associate (unknowns => search%objective%unknowns)
         profile = profile_t(index, search%best%x(index), [unknowns%lower(index), unknowns%upper(index)], rise, &
                             logarithmic=unknowns%logarithmic(index))
      end associate
      step = merge(width, blind_step*abs(profile%best), width > 0 .and. width < infinity)
      if (step == 0) then
         call search%examine()
         if (allocated(search%local%jacobian)) step = norm2(search%local%jacobian(:, index))
         step = merge(sqrt(rise)/step, 1.0_wp, step > 0)
      end if
      if (profile%logarithmic) step = min(step/profile%best, 1.0_wp)
      search%tolerance = refit_tolerance
      point = search%best
      call refit(profile, search, 0.0_wp, point)
      profile%least = point%cost
      low = edge(profile, search, -step, profile%bounds(1))
      high = edge(profile, search, step, profile%bounds(2))
   end subroutine profile_interval

   !> The root of the excess cost is nearly linear in the offset, so false position closes in fast.
   recursive real(wp) function edge(profile, search, step, bound)
      type(profile_t), intent(in) :: profile
      type(search_t), intent(inout) :: search
      real(wp), intent(in) :: step, bound
      type(point_t) :: start, point
      real(wp) :: inner, outer, below, above, offset, height
      integer :: k

      edge = bound
      start = search%best
      inner = 0
      outer = 0
      below = -1
      above = -1
      do k = 0, most_widenings + most_refinements
         if (above < 0) then
            if (k == most_widenings .or. (k > 0 .and. value_at(profile, inner) == bound)) return
            offset = inner + step*2.0_wp**(k*(1 + k/plain_widenings))
         else
            offset = inner + merge(below/(below - above), 0.5_wp, above < infinity .and. mod(k, 3) > 0)*(outer - inner)
            if (abs(outer - inner) < narrowest_bracket*abs(outer)) exit
         end if
         point = start
         call refit(profile, search, offset, point)
         height = sqrt(max(point%cost - profile%least, 0.0_wp)/profile%rise) - 1
         if (abs(height) < height_tolerance) exit
         if (height < 0) then
            inner = offset
            below = height
            start = point
         else
            outer = offset
            above = merge(height, infinity, height < infinity)
         end if
      end do
      edge = value_at(profile, offset)
   end function edge

   recursive subroutine refit(profile, search, offset, point)
      type(profile_t), intent(in) :: profile
      type(search_t), intent(inout) :: search
      real(wp), intent(in) :: offset
      type(point_t), intent(inout) :: point

      point%x(profile%index) = value_at(profile, offset)
      search%objective%unknowns%lower(profile%index) = point%x(profile%index)
      search%objective%unknowns%upper(profile%index) = point%x(profile%index)
      call search%descend(point, most_iterations)
   end subroutine refit

   pure real(wp) function value_at(profile, offset) result(value)
      type(profile_t), intent(in) :: profile
      real(wp), intent(in) :: offset

      value = profile%best + offset
      if (profile%logarithmic) value = profile%best*exp(min(max(offset, -widest_exponent), widest_exponent))
      value = min(max(value, profile%bounds(1)), profile%bounds(2))
   end function value_at
end module dynowrap_fit_profile
