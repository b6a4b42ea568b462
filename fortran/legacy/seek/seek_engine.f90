!> SEEK as an engine: minimise the index, check it against a tighter integration, and tighten if they disagree.
module dynowrap_seek_engine
   use dynowrap_controlled_index, only: controlled_index_t
   use dynowrap_description, only: description_t, outcome_t, start_t
   use dynowrap_flow_replay, only: grid_states, hermite_knots, table_t
   use dynowrap_flow_settings, only: interpolation_native, interpolation_none
   use dynowrap_grace, only: grace_monitor_t
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_seek, only: seek, seek_counts_t, seek_settings_t
   use dynowrap_status, only: status_ok, status_aborted, status_infeasible, status_not_finite, status_stalled, &
                              status_stopped, status_time_limit, status_unbounded
   implicit none (type, external)
   private
   public :: solve_by_seek

   integer, parameter :: detail_too_sensitive = 1
   integer, parameter :: undecided = -1
   real(wp), parameter :: tightening = 30          !! Of the check: enough to show an error, at little more cost.
   real(wp), parameter :: tightest_rtol = 1e-13_wp !! Below it, rounding sets the error.
   real(wp), parameter :: error_growth = 100       !! From one step's tolerance to the error at the end.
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
   recursive subroutine solve_by_seek(description, start, tol, rtol, atol, max_iterations, monitor, outcome)
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      real(wp), intent(in) :: tol, rtol, atol  !! An `atol` of 0 follows the states' sizes.
      integer, intent(in) :: max_iterations
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: outcome
      type(controlled_index_t), target :: index
      type(relay_t), target :: relay
      type(grace_monitor_t), target :: grace
      type(seek_settings_t) :: settings
      real(wp), allocatable :: x(:), allowed(:)
      real(wp) :: value, first_rtol, accuracy
      integer :: k, status

      relay = relay_t(host=monitor, of_residuals=description%n_rows > 0)
      call index%begin(description, start, start%p%lower < start%p%upper, relay)
      call set_unknowns(index, start, x)
      first_rtol = max(rtol, tightening*tightest_rtol)
      index%rtol = first_rtol
      accuracy = max(tol, error_growth*first_rtol, error_growth*atol)
      allowed = [real(wp) :: (description%constraints(k)%lower, k=1, size(description%constraints))]
      allowed = accuracy*max(abs(allowed), 1.0_wp)
      settings = seek_settings_t(tol, joint=.true., distrust=.true.)
      do
         index%flow%tolerances%atol = atol*index%rtol/first_rtol
         settings%max_iterations = max_iterations - relay%earlier
         call minimise(index, settings, relay, x, value, status)
         if (is_finite(value) .or. size(x) == 0) index%rtol = max(index%rtol/tightening, tightest_rtol)
         index%flow%tolerances%atol = atol*index%rtol/first_rtol
         grace%host => monitor
         if (status == status_time_limit .or. status == status_stopped) index%monitor => grace
         call replay(index, start, x, outcome)
         call weigh(index, status, value, accuracy, allowed, settings%gradient_tolerance == 0, outcome)
         if (outcome%status /= undecided) exit
         if (index%rtol == tightest_rtol .and. settings%gradient_tolerance == 0) then
            outcome%status = status_stalled
            outcome%detail = detail_too_sensitive
            exit
         end if
         settings%gradient_tolerance = 0  ! Go on until the gradient stops falling.
      end do
      outcome%iterations = relay%earlier
      outcome%conflict = abs(index%residuals) > allowed
      if (relay%of_residuals) outcome%cost = 0
   end subroutine solve_by_seek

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

   !> The outcome of one integration, whose `cost` is the index.
   recursive subroutine replay(index, start, x, outcome)
      type(controlled_index_t), target, intent(inout) :: index
      type(start_t), intent(in) :: start
      real(wp), intent(in) :: x(:)
      type(outcome_t), intent(out) :: outcome
      type(table_t) :: knots
      real(wp) :: value(1)
      integer :: status

      index%interpolation = interpolation_native
      index%plan%lengths = start%lengths
      call index%evaluate(x, value, outcome%status)
      outcome%grid = start%grid
      outcome%coefficients = start%coefficients
      outcome%p = min(max(index%plan%p(:size(start%p%guess)), start%p%lower), start%p%upper)
      allocate (outcome%states(size(start%x0%guess), size(start%grid)))
      call grid_states(index%flow, outcome%states)
      if (outcome%status == status_ok) then
         outcome%cost = value(1)
         outcome%violation = maxval([0.0_wp, abs(index%residuals)])
      else if (outcome%status /= status_time_limit) then
         outcome%failed_at = index%flow%t
         if (outcome%status == status_not_finite) outcome%not_finite_at = index%problem%instant%failed_point
      end if
      if (index%flow%history%n_knots > 1) then
         call hermite_knots(index%flow, index%plan, tightening*index%rtol*largest(), index%monitor, knots, status)
         if (status == status_ok) outcome%knots = knots%columns(:, :knots%count)
      end if
   contains
      pure function largest()
         real(wp) :: largest(size(start%x0%guess))

         largest = maxval(abs(index%flow%history%x(:, :index%flow%history%n_knots)), 2) + tiny(largest)
      end function largest
   end subroutine replay

   !> Turn the replay's status into the verdict, or leave it `undecided` for another, tighter pass.
   subroutine weigh(index, ending, value, accuracy, allowed, exhaustive, outcome)
      type(controlled_index_t), intent(in) :: index
      integer, intent(in) :: ending
      real(wp), intent(in) :: value, accuracy, allowed(:)
      logical, intent(in) :: exhaustive
      type(outcome_t), intent(inout) :: outcome

      if (any(ending == [status_time_limit, status_stopped, status_aborted])) then
         outcome%status = ending
      else if (outcome%status /= status_ok) then
         if (ending == status_unbounded) outcome%status = ending
      else if (size(allowed) == 0) then
         outcome%status = ending
         if (ending == status_ok .and. abs(outcome%cost - value) > error_growth*accuracy*max(abs(value), 1.0_wp)) then
            outcome%status = undecided
         end if
      else if (any(abs(index%residuals) > allowed)) then
         outcome%status = merge(status_infeasible, ending, ending == status_ok)
         if (size(index%places) == 0 .or. (ending /= status_ok .and. ending /= status_stalled)) return
         if (.not. (exhaustive .and. abs(outcome%cost - value) <= same_minimum*value)) outcome%status = undecided
      end if
   end subroutine weigh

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
