!> Where a pass breaks what must hold at every instant: the paths, and the bounds and rates of the controls.
module dynowrap_violations
   use dynowrap_collocation, only: lobatto_points
   use dynowrap_description, only: constraint_path, constraint_t, description_t
   use dynowrap_flow_replay, only: enter, state_on
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_peaks, only: curve_t, find_peaks, peak_t
   use dynowrap_sites, only: control_terms, on_control, on_path, on_rate, site_t
   use dynowrap_sizes, only: pass_t, plan_t
   use dynowrap_status, only: status_ok, status_too_large
   use dynowrap_trials, only: trials_t
   implicit none (type, external)
   private
   public :: check_paths, check_controls

   !> The integrator's steps follow the states only, so the horizon is also sampled evenly.
   integer, parameter :: samples_per_step = 6, samples_per_leg = 16, samples_per_horizon = 1000
   integer, parameter :: samples_per_degree = 4  !! Of a control, so that several lie between any two extremes.
   integer, parameter :: samples_per_poll = 16
   real(wp), parameter :: peak_precision = 1e-12_wp  !! Of the range that the samples cover: about rounding.

   type, public :: breach_t
      type(site_t) :: site
      real(wp) :: excess = 0
   end type breach_t

   !> One constraint along the latest pass. Pieces are the legs of its history, and places are times.
   type, extends(curve_t) :: path_curve_t
      class(trials_t), pointer :: trials => null()
      type(constraint_t) :: path
   contains
      procedure :: excess_at => path_excess
   end type path_curve_t

   !> One control, or its rate. Pieces are intervals, and places are fractions.
   type, extends(curve_t) :: control_curve_t
      type(description_t), pointer :: description => null()
      type(plan_t), pointer :: plan => null()
      real(wp), allocatable :: unknowns(:)
      integer :: kind = on_control, control = 0
      real(wp) :: lower = 0, upper = 0
   contains
      procedure :: excess_at => control_excess
   end type control_curve_t
contains
   !> The worst excess of each of the user's rows in `pass`, which is the latest.
   recursive subroutine check_paths(trials, pass, floor, worst, status, breaches)
      class(trials_t), target, intent(inout) :: trials
      type(pass_t), intent(in) :: pass
      real(wp), intent(in) :: floor  !! Of a row's size: an excess below it makes no breach.
      real(wp), intent(out) :: worst(:)
      integer, intent(out) :: status
      type(breach_t), allocatable, intent(out), optional :: breaches(:)
      type(path_curve_t) :: curve
      integer :: k, leg

      status = trials%halt
      worst = trials%problem%worst(pass%values)
      if (present(breaches)) allocate (breaches(0))
      curve%trials => trials
      do k = 1, size(trials%problem%description%constraints)
         curve%path = trials%problem%description%constraints(k)
         if (curve%path%kind /= constraint_path .or. trials%problem%discrete) cycle
         associate (first => curve%path%rows_before + 1, last => curve%path%rows_before + size(curve%path%lower))
            do leg = 1, trials%forward%history%n_legs
               if (status /= status_ok) exit
               call scan_leg(curve, pass%plan, leg, floor*trials%sizes%rows(first:last), worst(first:last), status, &
                             breaches)
            end do
         end associate
      end do
      call trials%note(status)
   end subroutine check_paths

   recursive subroutine scan_leg(curve, plan, leg, floor, worst, status, breaches)
      type(path_curve_t), intent(inout) :: curve
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: leg
      real(wp), intent(in) :: floor(:)
      real(wp), intent(inout) :: worst(:)
      integer, intent(out) :: status
      type(breach_t), allocatable, intent(inout), optional :: breaches(:)
      real(wp), allocatable :: times(:), excess(:, :)
      type(peak_t), allocatable :: peaks(:)
      real(wp) :: fraction
      integer :: k

      associate (forward => curve%trials%forward, it => curve%trials%forward%history%legs(leg))
         call enter(forward, plan, it)
         allocate (times, source=sample_times(forward%history%t(it%first:it%last), sum(plan%lengths)))
         call search(curve, spread(leg, 1, size(times)), times, floor, excess, peaks, status)
         if (status /= status_ok) return
         worst = max(worst, maxval(excess, 2))
         do k = 1, size(peaks)
            worst(peaks(k)%row) = max(worst(peaks(k)%row), peaks(k)%height)
            if (.not. present(breaches)) cycle
            fraction = (forward%motion%inside(peaks(k)%place) - forward%motion%stage%start) &
                       /max(plan%lengths(it%interval), tiny(fraction))
            breaches = [breaches, breach_t(site_t(on_path, curve%path%rows_before + peaks(k)%row, it%interval, &
                                                  min(max(fraction, 0.0_wp), 1.0_wp)), peaks(k)%height)]
         end do
      end associate
   end subroutine scan_leg

   recursive subroutine search(curve, pieces, places, floor, excess, peaks, status)
      class(curve_t), intent(inout) :: curve
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:), floor(:)
      real(wp), allocatable, intent(out) :: excess(:, :)
      type(peak_t), allocatable, intent(out) :: peaks(:)
      integer, intent(out) :: status

      allocate (excess(size(floor), size(places)), stat=status)
      if (status /= 0) status = status_too_large
      if (status == status_ok) call curve%excess_at(pieces, places, excess, status)
      if (status /= status_ok) return
      call find_peaks(curve, pieces, places, excess, floor, peak_precision*(maxval(excess, 2) - minval(excess, 2)), &
                      peaks, status)
   end subroutine search

   pure function sample_times(knots, horizon) result(times)
      real(wp), intent(in) :: knots(:), horizon
      real(wp), allocatable :: times(:)
      real(wp) :: gap
      integer :: parts(size(knots) - 1), i, k

      gap = max(min(horizon/samples_per_horizon, (knots(size(knots)) - knots(1))/samples_per_leg), tiny(gap))
      parts = max(ceiling((knots(2:) - knots(:size(parts)))/gap), samples_per_step)
      times = [((knots(k) + (knots(k + 1) - knots(k))*i/parts(k), i=0, parts(k) - 1), k=1, size(parts)), &
               knots(size(knots))]
   end function sample_times

   !> On the leg last entered.
   recursive subroutine path_excess(self, pieces, places, excess, status)
      class(path_curve_t), intent(inout) :: self
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:)
      real(wp), intent(out) :: excess(:, :)
      integer, intent(out) :: status
      real(wp) :: x(size(self%trials%start%x0%guess))
      integer :: i

      associate (forward => self%trials%forward, instant => self%trials%problem%instant, path => self%path)
         do i = 1, size(places)
            call state_on(forward, forward%history%legs(pieces(i)), places(i), x, status)
            if (status /= status_ok) return
            call instant%move_to(forward%motion%stage, forward%motion%inside(places(i)), x)
            call instant%evaluate(path%function, status)
            if (status == status_ok .and. mod(i, samples_per_poll) == 1) call self%trials%monitor%poll(status)
            if (status /= status_ok) return
            associate (y => instant%functions(path%function)%y)
               excess(:, i) = max(path%lower - y, y - path%upper)
            end associate
         end do
      end associate
   end subroutine path_excess

   !> Each extreme of a control or of its rate that lies outside its limits. Values at the nodes are not its concern.
   subroutine check_controls(description, plan, breaches)
      type(description_t), target, intent(in) :: description
      type(plan_t), target, intent(in) :: plan
      type(breach_t), allocatable, intent(out) :: breaches(:)
      integer :: k, degree

      allocate (breaches(0))
      do k = 1, size(description%controls)
         associate (u => description%controls(k))
            degree = u%last - u%first
            if (degree > 1) call scan_control(on_control, u%lower, u%upper, degree, size(plan%lengths))
            call scan_control(on_rate, u%rate_lower, u%rate_upper, max(degree - 1, 0), &
                              size(plan%lengths) - merge(1, 0, degree == 0))
         end associate
      end do
   contains
      subroutine scan_control(kind, lower, upper, degree, intervals)
         integer, intent(in) :: kind, degree, intervals
         real(wp), intent(in) :: lower, upper
         type(control_curve_t) :: curve
         type(peak_t), allocatable :: peaks(:)
         real(wp), allocatable :: excess(:, :)
         real(wp) :: fractions(samples_per_degree*degree + 1)
         integer :: i, j, status

         if (.not. any(is_finite([lower, upper]))) return
         curve = control_curve_t(description, plan, plan%flat(), kind, k, lower, upper)
         fractions = lobatto_points(samples_per_degree*degree)
         call search(curve, [((j, i=1, size(fractions)), j=1, intervals)], [(fractions, j=1, intervals)], [0.0_wp], &
                     excess, peaks, status)
         if (status /= status_ok) return
         breaches = [breaches, (breach_t(site_t(kind, k, peaks(i)%piece, peaks(i)%place), peaks(i)%height), &
                                i=1, size(peaks))]
      end subroutine scan_control
   end subroutine check_controls

   recursive subroutine control_excess(self, pieces, places, excess, status)
      class(control_curve_t), intent(inout) :: self
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:)
      real(wp), intent(out) :: excess(:, :)
      integer, intent(out) :: status
      integer, allocatable :: entries(:)
      real(wp), allocatable :: weights(:)
      real(wp) :: value
      integer :: i

      status = status_ok
      do i = 1, size(places)
         call control_terms(self%description, self%plan, site_t(self%kind, self%control, pieces(i), places(i)), &
                            entries, weights)
         value = sum(weights*self%unknowns(entries))
         if (self%kind == on_rate) value = value/self%plan%lengths(pieces(i))
         excess(1, i) = max(self%lower - value, value - self%upper)
      end do
   end subroutine control_excess
end module dynowrap_violations
