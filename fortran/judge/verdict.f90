!> What can be said of a finished answer from the description and the flow alone, whatever method found it.
module dynowrap_verdict
   use dynowrap_description, only: description_t, outcome_t, start_t
   use dynowrap_flow_replay, only: hermite_knots, table_t
   use dynowrap_kinds, only: wp, infinity, is_finite, not_a_number
   use dynowrap_memory, only: can_allocate
   use dynowrap_monitor, only: monitor_t
   use dynowrap_sizes, only: pass_t
   use dynowrap_status, only: status_ok, status_aborted, status_integration_failed, status_not_finite, &
                              status_time_limit, status_too_large
   use dynowrap_trials, only: accuracy_t, trials_t
   use dynowrap_violations, only: breach_t, check_controls, check_paths
   implicit none (type, external)
   private
   public :: simulate, check_memory, describe, agree

   real(wp), parameter :: simulation_rtol = 1e-10_wp  !! Tighter than a solve's, so that it can check one.
   real(wp), parameter :: blown_up = 1e30_wp     !! Times its size: such a state failed by growing, whatever overflowed.
   real(wp), parameter :: state_leniency = 100   !! States err more than the functionals that an optimiser holds.
   real(wp), parameter :: dense_leniency = 10    !! The dense trajectory may err by this many times rtol.
   real(wp), parameter :: same_horizon = 1e-7_wp !! Free lengths meet a fixed total only to the optimiser's tolerance.
   integer, parameter :: grid_copies = 8  !! Of the states and controls on the grid, in passes and outcomes at once.
contains
   !> Integrate the start as it is, even outside its bounds. Broken constraints show in the violation only.
   recursive subroutine simulate(description, start, accuracy, monitor, outcome)
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(accuracy_t), intent(in) :: accuracy
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: outcome
      type(trials_t), target :: trials
      type(pass_t) :: pass

      call check_memory(start, outcome)
      if (outcome%status /= status_ok) return
      call trials%prepare(description, start, accuracy, simulation_rtol, monitor)
      trials%sizes%lower = -infinity
      trials%sizes%upper = infinity
      if (accuracy%atol >= 0) then
         trials%sizes%point(2:1 + description%n_states) = 1
         call trials%integrate(trials%guess, pass)
      else
         call trials%survey(trials%guess, pass)
      end if
      call describe(trials, pass, outcome)
   end subroutine simulate

   !> If the grid is too large for the memory at hand, the outcome says so, and holds the start with no states.
   subroutine check_memory(start, outcome)
      type(start_t), intent(in) :: start
      type(outcome_t), intent(out) :: outcome

      associate (n => size(start%x0%guess), points => size(start%grid))
         if (can_allocate(real(grid_copies, wp)*points*(n + size(start%coefficients, 1)))) return
         outcome%status = status_too_large
         outcome%grid = start%grid
         outcome%coefficients = start%coefficients
         outcome%p = start%p%guess
         if (can_allocate(real(n, wp)*points)) allocate (outcome%states(n, points), source=not_a_number)
      end associate
   end subroutine check_memory

   !> Whether two integrations give the same cost, constraints and states, to a share of their sizes.
   pure logical function agree(trials, pass, finer, allowed)
      class(trials_t), intent(in) :: trials
      type(pass_t), intent(in) :: pass, finer
      real(wp), intent(in) :: allowed

      agree = finer%status == status_ok .and. all(abs(finer%values - pass%values) <= allowed*trials%row_sizes()) &
              .and. all(maxval(abs(finer%states - pass%states), 2) &
                        <= state_leniency*allowed*trials%sizes%point(2:1 + size(pass%largest)))
   end function agree

   !> The outcome of the latest pass.
   recursive subroutine describe(trials, pass, outcome)
      class(trials_t), target, intent(inout) :: trials
      type(pass_t), intent(in) :: pass
      type(outcome_t), intent(out) :: outcome
      type(table_t) :: knots
      integer :: status

      outcome%status = pass%status
      outcome%grid = reported_grid(trials%problem%description, trials%start, pass)
      outcome%states = pass%states
      outcome%coefficients = pass%plan%u(:size(trials%start%coefficients, 1), :)
      outcome%p = pass%plan%p(:size(trials%start%p%guess))
      if (pass%status == status_ok) then
         outcome%cost = pass%values(0)
         call measure_violation(trials, pass, outcome%violation)
      else
         call explain_failure(trials, pass, outcome)
      end if
      if (.not. trials%problem%discrete .and. trials%halt /= status_aborted) then
         call hermite_knots(trials%forward, pass%plan, max(dense_leniency*trials%rtol*pass%largest, tiny(1.0_wp)), &
                            trials%monitor, knots, status)
         call trials%note(status)
         if (status == status_ok .and. knots%count > 0) then
            if (can_allocate(real(size(knots%columns), wp))) outcome%knots = knots%columns(:, :knots%count)
         end if
      end if
      if (trials%halt == status_aborted) outcome%status = status_aborted
   end subroutine describe

   !> Fixed times are reported as the user gave them, not as sums of lengths.
   pure function reported_grid(description, start, pass) result(times)
      type(description_t), intent(in) :: description
      type(start_t), intent(in) :: start
      type(pass_t), intent(in) :: pass
      real(wp) :: times(size(start%grid))

      associate (grid => description%grid, last => size(times))
         times = merge(pass%grid, start%grid, grid%free)
         if (grid%tf_lower == grid%tf_upper .and. abs(times(last) - grid%tf) <= same_horizon*(grid%tf - times(1))) then
            times = [min(times(:last - 1), grid%tf), grid%tf]
         end if
      end associate
   end function reported_grid

   !> In the user's units. It is NaN if a path has no value somewhere.
   recursive subroutine measure_violation(trials, pass, violation)
      class(trials_t), target, intent(inout) :: trials
      type(pass_t), intent(in) :: pass
      real(wp), intent(out) :: violation
      type(breach_t), allocatable :: breaches(:)
      real(wp) :: worst(size(trials%problem%rows))
      integer :: status

      call check_paths(trials, pass, 0.0_wp, worst, status)
      call check_controls(trials%problem%description, pass%plan, breaches)
      associate (before_controls => trials%problem%subject <= size(worst) + 1 + size(pass%largest))
         violation = maxval([0.0_wp, worst, breaches%excess, pack(trials%problem%excess(pass%values), before_controls)])
      end associate
      if (status /= status_ok .and. trials%halt == status_ok) violation = not_a_number
   end subroutine measure_violation

   subroutine explain_failure(trials, pass, outcome)
      class(trials_t), intent(in) :: trials
      type(pass_t), intent(in) :: pass
      type(outcome_t), intent(inout) :: outcome

      if (pass%status == status_not_finite) then
         if (any(pass%largest > blown_up*trials%sizes%point(2:1 + size(pass%largest)))) then
            outcome%status = status_integration_failed
         else if (is_finite(trials%problem%instant%failed_point(1))) then
            outcome%not_finite_at = trials%problem%instant%failed_point
            return
         end if
      end if
      if (pass%status /= status_time_limit) outcome%failed_at = trials%forward%t
   end subroutine explain_failure
end module dynowrap_verdict
