!> Sites that ride on the peaks of a path.
!>
!> A narrow wall that is placed by the states slips out from under any site at a fixed time. So each pass moves these
!> sites to the peaks first. At a peak the gradient of the maximum is that of the site, so the adjoints serve as they
!> are.
module dynowrap_dyno_riders
   use dynowrap_dynamic_problem, only: dynamic_problem_t, plan_t
   use dynowrap_dyno, only: dyno_t
   use dynowrap_flow_forward, only: step_observer_t
   use dynowrap_functionals, only: functionals_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_paths, only: breach_t, check_paths, worst_t
   use dynowrap_sites, only: on_path
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   type, extends(dyno_t), public :: riding_dyno_t
      !> For each of the user's rows, how far within its limits a peak is followed; 0 if its sites stay where they are.
      real(wp), allocatable :: depths(:)
   contains
      procedure :: values => riding_values
   end type riding_dyno_t
contains
   recursive subroutine riding_values(self, problem, plan, monitor, functionals, status, observer)
      class(riding_dyno_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(plan_t), intent(in) :: plan
      class(monitor_t), intent(inout) :: monitor
      real(wp), intent(out) :: functionals(0:)
      integer, intent(out) :: status
      class(step_observer_t), target, intent(inout), optional :: observer
      type(breach_t), allocatable :: peaks(:)
      type(worst_t) :: worst(size(self%depths))

      call self%dyno_t%values(problem, plan, monitor, functionals, status, observer)
      if (status /= status_ok .or. all(self%depths == 0)) return
      select type (problem)
      class is (functionals_t)
         call check_paths(problem, self%forward, plan, functionals, -self%depths, monitor, worst, peaks, status)
         if (status /= status_ok) return
         call move_sites(problem, pack(peaks, self%depths([peaks%site%index]) > 0))
         call problem%tabulate(plan)
      end select
      call self%dyno_t%values(problem, plan, monitor, functionals, status, observer)
   end subroutine riding_values

   !> Each site that is not lasting takes the highest peak left in its interval.
   pure subroutine move_sites(problem, peaks)
      class(functionals_t), intent(inout) :: problem
      type(breach_t), intent(in) :: peaks(:)
      logical :: is_free(size(peaks))
      integer :: i, k

      is_free = .true.
      do i = 1, size(problem%sites)
         associate (site => problem%sites(i))
            if (site%lasting .or. site%kind /= on_path) cycle
            k = maxloc(peaks%excess, 1, is_free .and. peaks%site%index == site%index &
                       .and. peaks%site%interval == site%interval)
            if (k == 0) cycle
            is_free(k) = .false.
            site%place = peaks(k)%site%place
         end associate
      end do
   end subroutine move_sites
end module dynowrap_dyno_riders
