!> Where a plan breaks the bounds or the rates of its controls between their nodes.
module dynowrap_control_limits
   use dynowrap_collocation, only: lobatto_points
   use dynowrap_description, only: description_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_paths, only: breach_t
   use dynowrap_peaks, only: curve_t, peak_t, sample_and_climb
   use dynowrap_sites, only: control_terms, on_control, on_rate, site_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: check_controls

   integer, parameter :: samples_per_degree = 4  !! So that several lie between any two extremes.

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
         real(wp) :: fractions(samples_per_degree*degree + 1)
         integer :: i, j, status

         if (.not. any(is_finite([lower, upper]))) return
         curve = control_curve_t(description, plan, plan%flat(), kind, k, lower, upper)
         fractions = lobatto_points(samples_per_degree*degree)
         call sample_and_climb(curve, [((j, i=1, size(fractions)), j=1, intervals)], [(fractions, j=1, intervals)], &
                               [0.0_wp], peaks, status)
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
end module dynowrap_control_limits
