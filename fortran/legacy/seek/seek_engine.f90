!> SEEK as an engine: minimise the index, and integrate more carefully for as long as the judge objects.
module dynowrap_seek_engine
   use dynowrap_controlled_index, only: controlled_index_t
   use dynowrap_description, only: description_t, outcome_t, start_t, no_objection, objects_to_integration, &
                                   objects_to_row
   use dynowrap_flow_guard, only: audit_parts
   use dynowrap_flow_settings, only: interpolation_none
   use dynowrap_grace, only: grace_monitor_t
   use dynowrap_hearing, only: hearing_t
   use dynowrap_judge, only: judge, objection_t, standard_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_seek, only: seek, seek_counts_t, seek_settings_t
   use dynowrap_simulation, only: describe
   use dynowrap_status, only: status_ok, status_aborted, status_infeasible, status_stalled, status_stopped, &
                              status_time_limit, status_unbounded, must_unwind
   implicit none (type, external)
   private
   public :: solve_by_seek

   integer, parameter :: too_sensitive = 1  !! The remark of `outcome_t%detail`.
   real(wp), parameter :: tightening = 30          !! Of each pass: enough to show an error, at little more cost.
   real(wp), parameter :: tightest_rtol = 1e-13_wp !! Below it, rounding sets the error.
   real(wp), parameter :: same_minimum = 1e-3_wp   !! A sum of squares that changes less is no integration error.
   real(wp), parameter :: least_typical = 1e-3_wp  !! A guess below it says more about zero than about size.

   !> Passes on the iterations of all passes, and a sum of squares as a violation.
   type, extends(monitor_t) :: relay_t
      class(monitor_t), pointer :: host => null()
      integer :: earlier = 0
      logical :: of_residuals = .false.
   contains
      procedure :: poll, report
   end type relay_t
contains
   recursive subroutine solve_by_seek(description, start, standard, max_iterations, monitor, outcome)
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(standard_t), intent(in) :: standard
      integer, intent(in) :: max_iterations
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: outcome
      type(controlled_index_t), target :: index
      type(relay_t), target :: relay
      type(seek_settings_t) :: settings
      type(objection_t) :: objection
      real(wp), allocatable :: x(:)
      real(wp) :: value, earlier, first_rtol
      integer :: ending

      relay = relay_t(host=monitor, of_residuals=description%n_rows > 0)
      call index%begin(description, start, start%p%lower < start%p%upper, relay)
      call set_unknowns(index, start, x)
      first_rtol = max(standard%rtol, tightening*tightest_rtol)
      index%rtol = first_rtol
      index%max_step = standard%max_step
      settings = seek_settings_t(standard%tol, joint=.true., distrust=.true.)
      earlier = not_a_number
      do
         index%flow%tolerances%atol = standard%atol*index%rtol/first_rtol
         settings%max_iterations = max_iterations - relay%earlier
         call minimise(index, settings, relay, x, value, ending)
         call submit(index, start, standard, x, value, ending, monitor, outcome, objection)
         if (any(objection%kind == [no_objection, objects_to_integration]) .or. must_unwind(outcome%status)) exit
         if (objection%kind == objects_to_row .and. (size(x) == 0 .or. abs(value - earlier) <= same_minimum*value)) then
            outcome%status = merge(status_infeasible, ending, ending == status_ok)
            outcome%objection = no_objection
            exit
         end if
         if (index%rtol == tightest_rtol .and. settings%gradient_tolerance == 0) then
            outcome%detail = too_sensitive
            exit
         end if
         if (settings%gradient_tolerance == 0) earlier = value
         call sharpen(index, settings)
      end do
      outcome%iterations = relay%earlier
   end subroutine solve_by_seek

   !> Go on until the gradient stops falling, on an integration that misses no more than the judge's.
   pure subroutine sharpen(index, settings)
      type(controlled_index_t), intent(inout) :: index
      type(seek_settings_t), intent(inout) :: settings

      settings%gradient_tolerance = 0
      index%rtol = max(index%rtol/tightening, tightest_rtol)
      index%audit = sum(index%plan%lengths)/audit_parts
   end subroutine sharpen

   subroutine set_unknowns(index, start, x)
      type(controlled_index_t), intent(inout) :: index
      type(start_t), intent(in) :: start
      real(wp), allocatable, intent(out) :: x(:)

      associate (lower => [start%p%lower, start%x0%lower(index%problem%free_x0)], &
                 upper => [start%p%upper, start%x0%upper(index%problem%free_x0)])
         x = variables(index%plan%p(index%places))
         call index%set_range(variables(lower(index%places)), variables(upper(index%places)), &
                              merge(1.0_wp, min(max(abs(x), least_typical), 1.0_wp), index%logarithmic .or. x == 0))
      end associate
   contains
      pure function variables(entries)
         real(wp), intent(in) :: entries(:)
         real(wp) :: variables(size(entries))

         variables = entries
         where (index%logarithmic) variables = log(entries)
      end function variables
   end subroutine set_unknowns

   recursive subroutine minimise(index, settings, relay, x, value, status)
      type(controlled_index_t), intent(inout) :: index
      type(seek_settings_t), intent(inout) :: settings
      type(relay_t), intent(inout) :: relay
      real(wp), intent(inout) :: x(:)
      real(wp), intent(out) :: value
      integer, intent(out) :: status
      real(wp) :: gradient(size(x)), eigenvalues(size(x))
      type(seek_counts_t) :: counts

      value = not_a_number
      status = status_ok
      if (size(x) == 0) return
      settings%noise = 10*index%rtol
      index%interpolation = interpolation_none
      index%plan%lengths = [sum(index%plan%lengths)]  ! There are no controls, so the grid would only cost restarts.
      call seek(index, settings, relay, x, value, gradient, eigenvalues, counts, status)
      relay%earlier = relay%earlier + counts%iterations
   end subroutine minimise

   !> Integrate on the user's grid, and let the judge hear that. Small residuals are a solution even after a stall.
   recursive subroutine submit(index, start, standard, x, value, ending, monitor, outcome, objection)
      type(controlled_index_t), intent(inout) :: index
      type(start_t), intent(in) :: start
      type(standard_t), value :: standard
      real(wp), intent(in) :: x(:), value
      integer, intent(in) :: ending
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: outcome
      type(objection_t), intent(out) :: objection
      type(grace_monitor_t), target :: grace
      type(hearing_t), target :: hearing
      integer :: status

      outcome%status = ending
      if (ending == status_aborted) return
      call index%move_to(x, 0, status)
      associate (it => index%problem%description, n_p => size(start%p%guess))
         outcome%grid = start%grid
         outcome%coefficients = start%coefficients
         outcome%p = min(max(index%plan%p(:n_p), start%p%lower), start%p%upper)
         outcome%states = spread(start%x0%guess, 2, size(start%grid))
         outcome%states(index%problem%free_x0, 1) = index%plan%p(n_p + 1:)
         grace%host => monitor
         call hearing%prepare(it, start, outcome, index%flow%tolerances%atol, standard%max_step, grace)
         call hearing%survey(index%rtol)
         if (hearing%status == status_ok) then
            if (hearing%needs_keenness() .or. hearing%was_overrated()) call hearing%run_keenly(index%rtol)
         end if
         call describe(hearing, outcome)
         if (outcome%status == status_ok) then
            outcome%violation = maxval([0.0_wp, hearing%problem%worst(hearing%values)])
            if (ending == status_ok .or. (it%n_rows > 0 .and. .not. must_unwind(ending))) then
               if (it%n_rows == 0 .and. size(x) > 0) outcome%cost = value
               standard%rtol = index%rtol
               call judge(it, start, standard, monitor, outcome, objection)
               if (outcome%status == status_ok .or. must_unwind(outcome%status)) return
               if (any(ending == [status_ok, status_stalled])) return
               objection = objection_t()
               outcome%objection = no_objection
            end if
            outcome%status = ending
         end if
      end associate
      if (outcome%status == status_aborted) return
      if (any(ending == [status_time_limit, status_stopped, status_unbounded])) outcome%status = ending
   end subroutine submit

   recursive subroutine poll(self, status)
      class(relay_t), intent(inout) :: self
      integer, intent(out) :: status

      call self%host%poll(status)
   end subroutine poll

   recursive subroutine report(self, iteration, cost, violation, status)
      class(relay_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: cost, violation
      integer, intent(out) :: status

      if (self%of_residuals) then
         call self%host%report(self%earlier + iteration, 0.0_wp, sqrt(cost), status)
      else
         call self%host%report(self%earlier + iteration, cost, violation, status)
      end if
   end subroutine report
end module dynowrap_seek_engine
