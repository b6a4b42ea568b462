!> Where a pass of the flow breaks the user's rows, at any instant.
module dynowrap_paths
   use dynowrap_description, only: constraint_at, constraint_path, constraint_t
   use dynowrap_dynamic_problem, only: path_samples, plan_t
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_guard, only: audit_parts, most_parts, off_centre
   use dynowrap_flow_replay, only: enter, state_on, table_t
   use dynowrap_functionals, only: functionals_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_peaks, only: curve_t, peak_t, sample_and_climb
   use dynowrap_sites, only: on_path, site_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: check_paths

   !> Samples on a step for each degree of its polynomial, and the fewest on the horizon: steps follow the states only.
   real(wp), parameter :: samples_per_degree = 0.8_wp
   integer, parameter :: samples_per_horizon = 100
   integer, parameter :: samples_per_poll = 64
   !> With more, a state cannot leave the range of its samples by that range again, so farther bounds need no search.
   integer, parameter :: many_knots = 10
   real(wp), parameter :: negligible = 1e-10_wp  !! Of a row's range: a feature no higher is not looked for.

   type, public :: breach_t
      type(site_t) :: site
      real(wp) :: excess = 0
   end type breach_t

   !> For each of the user's rows: by how much it passes a limit, if at all, and where.
   type, public :: worst_t
      real(wp) :: excess = 0, time = 0, limit = 0
   end type worst_t

   !> One constraint along a pass. Pieces are the legs of its history, and places are times.
   type, extends(curve_t) :: path_curve_t
      class(functionals_t), pointer :: problem => null()
      type(forward_t), pointer :: flow => null()
      type(plan_t), pointer :: plan => null()
      class(monitor_t), pointer :: monitor => null()
      type(constraint_t) :: path
      integer :: entered = 0, parts = 0
      type(table_t) :: samples  !! Columns (leg, t).
   contains
      procedure :: excess_at
   end type path_curve_t
contains
   !> `values` are the functionals of the flow's latest pass.
   recursive subroutine check_paths(problem, flow, plan, values, floor, monitor, worst, breaches, status, low, high)
      class(functionals_t), target, intent(inout) :: problem
      type(forward_t), target, intent(inout) :: flow
      type(plan_t), target, intent(in) :: plan
      real(wp), intent(in) :: values(0:)
      real(wp), intent(in) :: floor(:)  !! Of each row: an excess below it makes no breach.
      class(monitor_t), target, intent(inout) :: monitor
      type(worst_t), intent(out) :: worst(:)
      type(breach_t), allocatable, intent(out) :: breaches(:)
      integer, intent(out) :: status
      real(wp), intent(in), optional :: low(:), high(:)  !! Of each state, over the steps of the pass.
      type(path_curve_t) :: curve
      integer :: k

      status = status_ok
      allocate (breaches(0))
      call read_functionals(problem, flow, values, worst)
      do k = 1, size(problem%description%constraints)
         associate (path => problem%description%constraints(k), &
                    before => problem%description%constraints(k)%rows_before)
            if (path%kind /= constraint_path .or. problem%discrete .or. status /= status_ok) cycle
            if (present(low) .and. size(path%states) > 0 .and. flow%history%n_knots > many_knots) then
               associate (least => low(path%states), most => high(path%states))
                  if (all(min(least - path%lower, path%upper - most) > most - least)) cycle
               end associate
            end if
            curve = path_curve_t(problem, flow, plan, monitor, path)
            call scan(curve, floor(before + 1:before + size(path%lower)), worst(before + 1:before + size(path%lower)), &
                      breaches, status)
         end associate
      end do
   end subroutine check_paths

   !> The functionals after the user's rows are the sites of paths.
   pure subroutine read_functionals(problem, flow, values, worst)
      class(functionals_t), intent(in) :: problem
      type(forward_t), intent(in) :: flow
      real(wp), intent(in) :: values(0:)
      type(worst_t), intent(inout) :: worst(:)
      real(wp) :: excess(problem%n_constraints), time
      integer :: k

      excess = problem%excess(values)
      do k = 1, count(problem%subject <= size(worst))
         associate (row => problem%rows(problem%subject(k)), grid => flow%samples%grid)
            if (.not. excess(k) > worst(problem%subject(k))%excess) cycle
            time = merge(row%time, flow%t, row%kind == constraint_at)
            if (k > size(worst)) then
               associate (site => problem%sites(k - size(worst)))
                  time = site%place
                  if (site%interval > 0) then
                     time = grid(site%interval - 1)*(1 - site%place) + grid(site%interval)*site%place
                  end if
               end associate
            end if
            worst(problem%subject(k)) = worst_t(excess(k), time, merge(row%lower, row%upper, values(k) < row%lower))
         end associate
      end do
   end subroutine read_functionals

   recursive subroutine scan(curve, floor, worst, breaches, status)
      type(path_curve_t), intent(inout) :: curve
      real(wp), intent(in) :: floor(:)
      type(worst_t), intent(inout) :: worst(:)
      type(breach_t), allocatable, intent(inout) :: breaches(:)
      integer, intent(out) :: status
      type(peak_t), allocatable :: peaks(:)
      type(breach_t), allocatable :: found(:)
      real(wp) :: fraction, unused(size(floor), 1)
      integer :: k

      call place_samples(curve, status)
      if (status /= status_ok) return
      associate (samples => curve%samples%columns(:, :curve%samples%count))
         call sample_and_climb(curve, nint(samples(1, :)), samples(2, :), min(floor, 0.0_wp), peaks, status)
      end associate
      if (status /= status_ok) return
      allocate (found(size(peaks)))
      do k = 1, size(peaks)
         associate (peak => peaks(k), motion => curve%flow%motion, leg => curve%flow%history%legs(peaks(k)%piece))
            call move_to(curve, peak%piece, peak%place, status)
            fraction = (motion%inside(peak%place) - motion%stage%start)/max(motion%stage%length, tiny(fraction))
            found(k) = breach_t(site_t(on_path, curve%path%rows_before + peak%row, leg%interval, &
                                       min(max(fraction, 0.0_wp), 1.0_wp)), peak%height)
            if (peak%height <= worst(peak%row)%excess) cycle
            call curve%excess_at([peak%piece], [peak%place], unused, status)
            if (status /= status_ok) return
            associate (y => curve%problem%instant%functions(curve%path%function)%y(peak%row), &
                       lower => curve%path%lower(peak%row))
               worst(peak%row) = worst_t(peak%height, peak%place, merge(lower, curve%path%upper(peak%row), y < lower))
            end associate
         end associate
      end do
      breaches = [breaches, pack(found, found%excess > floor(peaks%row))]
   end subroutine scan

   !> Evenly over each step, and closer wherever the function could hide a breach between those.
   recursive subroutine place_samples(curve, status)
      type(path_curve_t), intent(inout) :: curve
      integer, intent(out) :: status
      real(wp) :: gap, least(size(curve%path%lower))
      logical :: is_rough
      integer :: leg, k, i, parts

      associate (history => curve%flow%history, model => curve%problem%instant%functions(curve%path%function)%model)
         gap = sum(curve%plan%lengths)/merge(samples_per_horizon, audit_parts, model%exact)
         is_rough = model%is_rough()
         status = status_ok
         if (is_rough) call find_ranges(curve, least, status)
         do leg = 1, history%n_legs
            associate (it => history%legs(leg), t => history%t)
               if (status == status_ok) call curve%samples%append([real(leg, wp), t(it%first)], status)
               do k = it%first, it%last - 1
                  if (status /= status_ok .or. t(k + 1) == t(k)) cycle
                  parts = max(ceiling((t(k + 1) - t(k))/gap), nint(samples_per_degree*history%degree_at(it, k)), 1)
                  curve%parts = 0
                  if (is_rough) call divide(curve, leg, t(k), t(k + 1), parts, negligible*least, status)
                  do i = 1, merge(0, parts, is_rough)
                     call curve%samples%append([real(leg, wp), t(k + 1) - (t(k + 1) - t(k))*(parts - i)/parts], status)
                  end do
               end do
            end associate
         end do
      end associate
   end subroutine place_samples

   !> Of each row's excess, over the starts of the steps.
   recursive subroutine find_ranges(curve, ranges, status)
      type(path_curve_t), intent(inout) :: curve
      real(wp), intent(out) :: ranges(:)
      integer, intent(out) :: status
      real(wp) :: excess(size(ranges), 1)
      integer :: leg, k

      ranges = 0
      status = status_ok
      do leg = 1, curve%flow%history%n_legs
         do k = curve%flow%history%legs(leg)%first, curve%flow%history%legs(leg)%last - 1
            call curve%excess_at([leg], curve%flow%history%t(k:k), excess, status)
            if (status /= status_ok) return
            ranges = max(ranges, abs(excess(:, 1)))
         end do
      end do
   end subroutine find_ranges

   !> Add `parts` samples after `from`, or cut the stretch in two if something could reach a limit between them.
   recursive subroutine divide(curve, leg, from, to, parts, least, status)
      type(path_curve_t), intent(inout) :: curve
      integer, intent(in) :: leg, parts
      real(wp), intent(in) :: from, to, least(:)
      integer, intent(out) :: status
      real(wp) :: times(path_samples), points(size(curve%problem%instant%point), path_samples)
      real(wp) :: hidden(size(least)), excess(size(least), path_samples)
      integer :: i

      do i = 1, path_samples
         times(i) = min(from + (to - from)*(i - 1)/(path_samples - 1), to)
         call move_to(curve, leg, times(i), status)
         if (status /= status_ok) return
         points(:, i) = curve%problem%instant%point
      end do
      call curve%problem%instant%functions(curve%path%function)%model%hidden_along(points, hidden)
      curve%parts = curve%parts + 1
      if (any(hidden > least) .and. curve%parts <= most_parts .and. to - from > 8*curve%flow%motion%margin) then
         call curve%excess_at(spread(leg, 1, path_samples), times, excess, status)
         if (status /= status_ok) return
         ! A sample may hold all that hides, or none of it, and the smooth part may rise as much again.
         if (any(hidden > least .and. 2*maxval(excess, 2) - minval(excess, 2) + hidden > 0)) then
            call divide(curve, leg, from, from + off_centre*(to - from), max(parts/2, 3), least, status)
            if (status /= status_ok) return
            call divide(curve, leg, from + off_centre*(to - from), to, max(parts/2, 3), least, status)
            return
         end if
      end if
      do i = 1, parts
         if (status == status_ok) call curve%samples%append([real(leg, wp), to - (to - from)*(parts - i)/parts], status)
      end do
   end subroutine divide

   recursive subroutine move_to(curve, leg, t, status)
      class(path_curve_t), intent(inout) :: curve
      integer, intent(in) :: leg
      real(wp), intent(in) :: t
      integer, intent(out) :: status
      real(wp) :: x(size(curve%flow%x))

      if (leg /= curve%entered) call enter(curve%flow, curve%plan, curve%flow%history%legs(leg))
      curve%entered = leg
      call state_on(curve%flow, curve%flow%history%legs(leg), t, x, status)
      call curve%problem%instant%move_to(curve%flow%motion%stage, curve%flow%motion%inside(t), x)
   end subroutine move_to

   recursive subroutine excess_at(self, pieces, places, excess, status)
      class(path_curve_t), intent(inout) :: self
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:)
      real(wp), intent(out) :: excess(:, :)
      integer, intent(out) :: status
      integer :: i

      status = status_ok
      do i = 1, size(places)
         call move_to(self, pieces(i), places(i), status)
         if (status == status_ok) call self%problem%instant%evaluate(self%path%function, status)
         if (status == status_ok .and. mod(i, samples_per_poll) == 0) call self%monitor%poll(status)
         if (status /= status_ok) return
         associate (y => self%problem%instant%functions(self%path%function)%y)
            excess(:, i) = max(self%path%lower - y, y - self%path%upper)
         end associate
      end do
   end subroutine excess_at
end module dynowrap_paths
