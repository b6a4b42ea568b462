!> Integrates a start as it is, and has the judge check that.
module dynowrap_simulation
   use dynowrap_description, only: description_t, outcome_t, start_t, no_objection, objects_to_integration
   use dynowrap_flow_replay, only: hermite_knots, table_t
   use dynowrap_hearing, only: hearing_t
   use dynowrap_judge, only: judge, objection_t, standard_t, least_rtol
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_memory, only: can_allocate
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_aborted, status_integration_failed, status_not_finite, &
                              status_time_limit, status_too_large, must_unwind
   implicit none (type, external)
   private
   public :: simulate, check_memory, describe

   real(wp), parameter :: tightening = 100     !! After an objection.
   real(wp), parameter :: blown_up = 1e30_wp   !! Times its start: such a state failed by growing, whatever overflowed.
   real(wp), parameter :: dense_leniency = 10  !! The dense trajectory may err by this many times rtol.
   integer, parameter :: grid_copies = 8  !! Of the states and controls on the grid, in passes and outcomes at once.
contains
   !> Bounds and constraints that the start breaks show in the violation only.
   recursive subroutine simulate(description, start, standard, monitor, outcome)
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(standard_t), value :: standard
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: outcome
      type(hearing_t), target :: hearing
      type(objection_t) :: objection

      call check_memory(start, outcome)
      if (outcome%status /= status_ok) return
      standard%is_binding = .false.
      standard%rtol = max(standard%rtol, tightening*least_rtol(start%grid))
      outcome%grid = start%grid
      outcome%coefficients = start%coefficients
      outcome%p = start%p%guess
      outcome%states = spread(start%x0%guess, 2, size(start%grid))
      call hearing%prepare(description, start, outcome, standard%atol, standard%max_step, monitor)
      call hearing%survey(standard%rtol)
      if (hearing%status == status_ok) then
         if (hearing%needs_keenness() .or. hearing%was_overrated()) call hearing%run_keenly(standard%rtol)
      end if
      call describe(hearing, outcome)
      if (outcome%status /= status_ok) return
      call judge(description, start, standard, monitor, outcome, objection)
      if (any(objection%kind == [no_objection, objects_to_integration]) .or. must_unwind(outcome%status)) return
      standard%rtol = standard%rtol/tightening
      call hearing%run_keenly(standard%rtol)
      call describe(hearing, outcome)
      if (outcome%status == status_ok) call judge(description, start, standard, monitor, outcome, objection)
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

   !> Give an outcome the status, states, cost and dense trajectory of the last pass, as far as that came.
   recursive subroutine describe(hearing, outcome)
      type(hearing_t), intent(inout) :: hearing
      type(outcome_t), intent(inout) :: outcome
      type(table_t) :: knots
      integer :: status

      outcome%status = hearing%status
      outcome%objection = no_objection
      outcome%states = hearing%states
      outcome%cost = hearing%values(0)
      associate (point => hearing%problem%instant%failed_point, largest => max(-hearing%low, hearing%high))
         if (hearing%status == status_not_finite) then
            ! Where no function failed, the states overflowed within a step.
            if (.not. is_finite(point(1)) .or. any(max(largest, abs(point(2:1 + size(largest)))) &
                                                   > blown_up*max(abs(hearing%states(:, 1)), 1.0_wp))) then
               outcome%status = status_integration_failed
            end if
         end if
         if (outcome%status == status_not_finite .and. is_finite(point(1))) then
            outcome%not_finite_at = point
         else if (outcome%status /= status_ok .and. outcome%status /= status_time_limit) then
            outcome%failed_at = hearing%flow%t
         end if
         if (hearing%problem%discrete .or. outcome%status == status_aborted) return
         call hermite_knots(hearing%flow, hearing%plan, dense_leniency*hearing%settings%rtol*largest + tiny(1.0_wp), &
                            hearing%monitor, knots, status)
      end associate
      if (status == status_ok .and. knots%count > 0) then
         if (can_allocate(real(size(knots%columns), wp))) outcome%knots = knots%columns(:, :knots%count)
      end if
      if (status == status_aborted) outcome%status = status
   end subroutine describe
end module dynowrap_simulation
