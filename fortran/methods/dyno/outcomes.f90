!> What one pass of a plan shows, as an outcome.
module dynowrap_dyno_outcomes
   use dynowrap_control_limits, only: check_controls
   use dynowrap_description, only: description_t, outcome_t, start_t
   use dynowrap_flow_replay, only: hermite_knots, table_t
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_memory, only: can_allocate
   use dynowrap_paths, only: breach_t, check_paths, worst_t
   use dynowrap_dyno_sizes, only: pass_t
   use dynowrap_status, only: status_ok, status_aborted, status_integration_failed, status_not_finite, &
                              status_time_limit
   use dynowrap_dyno_trials, only: trials_t
   implicit none (type, external)
   private
   public :: describe, measure_violation

   real(wp), parameter :: blown_up = 1e30_wp     !! Times its size: such a state failed by growing, whatever overflowed.
   real(wp), parameter :: dense_leniency = 10    !! The dense trajectory may err by this many times rtol.
   real(wp), parameter :: same_horizon = 1e-7_wp !! Free lengths meet a fixed total only to the optimiser's tolerance.
contains
   !> The outcome of the latest pass, but for its violation.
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
      else
         call explain_failure(trials, pass, outcome)
      end if
      if (.not. trials%problem%discrete .and. trials%halt /= status_aborted) then
         call hermite_knots(trials%forward, pass%plan, max(dense_leniency*trials%rtol*pass%state_sizes(), &
                                                           tiny(1.0_wp)), &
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

   !> Of a failure, which the judge does not hear. In the user's units. NaN if a path has no value somewhere.
   recursive subroutine measure_violation(trials, pass, violation)
      class(trials_t), target, intent(inout) :: trials
      type(pass_t), intent(in) :: pass
      real(wp), intent(out) :: violation
      type(breach_t), allocatable :: breaches(:)
      type(worst_t) :: worst(size(trials%problem%rows))
      integer :: status

      call check_paths(trials%problem, trials%forward, pass%plan, pass%values, trials%sizes%rows, trials%monitor, &
                       worst, breaches, status)
      call trials%note(status)
      call check_controls(trials%problem%description, pass%plan, breaches)
      associate (before_controls => trials%problem%subject <= size(worst) + 1 + size(pass%largest))
         violation = maxval([0.0_wp, worst%excess, breaches%excess, &
                             pack(trials%problem%excess(pass%values), before_controls)])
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
end module dynowrap_dyno_outcomes
