!> Interior point iterations on a mesh that is reviewed as they converge.
module dynowrap_shooting_convergence
   use dynowrap_fine_steps, only: is_worth_retracing
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_attempt, only: attempt_t, equality_between_nodes, met_by_growth, no_detail
   use dynowrap_shooting_constants, only: acceptable, early_period, equality_slack, final_overlap, first_goal, &
      first_goal_without_paths, least_progress, max_rounds, passing_overlap, path_gain, review_period, steadiness, &
      suspect_costless_growth, suspect_growth, tightening, tightest_tolerance, trial_rtol
   use dynowrap_shooting_refinement, only: allowed_errors
   use dynowrap_shooting_review, only: look_for_jumps, move_pins, review
   use dynowrap_shooting_settling, only: follow_runners
   use dynowrap_shooting_supply, only: supply
   use dynowrap_shooting_switches, only: switches_t
   use dynowrap_status, only: must_unwind, status_infeasible, status_max_iterations, status_ok, status_stalled, &
      status_unbounded
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: converge, confirm_growth

   !> When the optimiser is to stop for the next review, and how it last did.
   type :: schedule_t
      real(wp) :: goal = 0
      integer :: next_review = 0  !! The iteration at which it pauses, short of its goal.
      integer :: rounds = 0       !! Its stops other than pauses.
      integer :: ending = status_ok
      logical :: paused = .false., converged = .false.
      real(wp) :: reviewed_error = huge(1.0_wp)
   end type schedule_t
contains
   !> Go on from a resumed iterate. Success means that the optimality conditions hold on a mesh that passed all checks.
   recursive subroutine converge(self, program, switches, monitor, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      type(schedule_t) :: schedule
      logical :: changed

      schedule = first_schedule(self, program)
      do while (schedule%rounds < max_rounds)
         call optimise(self, program, schedule, monitor)
         status = schedule%ending
         if (must_unwind(status)) return
         if (program%lacks_bounds .or. program%lacks_nodes) then
            call supply(self, program, status)
            if (status /= status_ok) return
            if (self%optimiser%iterations < min(schedule%next_review, self%settings%max_iterations)) cycle
         end if
         if (schedule%paused) call follow_runners(self, program, status)
         if (self%detail /= no_detail) return
         if (schedule%paused .and. self%optimiser%iterations >= self%settings%max_iterations) then
            call look_for_jumps(self, program, switches)  ! The likeliest reason, and one that the user can act on.
            return
         end if
         call move_pins(self, program, merge(passing_overlap, final_overlap, schedule%paused), changed, status)
         if (status /= status_ok) return
         if (changed .or. (schedule%paused .and. self%optimiser%iterations < schedule%next_review)) cycle

         call judge_convergence(self, schedule)
         if (schedule%converged) call self%settings%renew_patience(self%optimiser%iterations)
         status = status_stalled
         if (self%is_futile(program)) return
         call review(self, program, switches, schedule%converged, changed, status)
         if (status /= status_ok) return
         status = failure(schedule, changed)
         if (status /= status_ok) return
         if (schedule%converged .and. schedule%goal <= self%settings%tolerance .and. .not. changed) exit
         call plan_next_round(self, schedule, changed)
      end do
      if (schedule%rounds >= max_rounds) then
         status = status_stalled
      else if (self%paths%equalities > equality_slack*self%settings%rtol) then
         status = status_infeasible
         self%detail = equality_between_nodes
      end if
   end subroutine converge

   !> Converging fully on a mesh that will change is wasted, unless it is unlikely to change or dear to review.
   pure type(schedule_t) function first_schedule(self, program) result(schedule)
      type(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program

      schedule%goal = min(merge(first_goal, first_goal_without_paths, program%has_paths()), &
                          self%optimiser%problem%gap(program))
      if (self%has_proven_mesh .or. is_worth_retracing(program)) schedule%goal = 0
      schedule%goal = max(schedule%goal, self%settings%tolerance)
      schedule%next_review = self%optimiser%iterations + merge(early_period, review_period, self%reviews_early)
   end function first_schedule

   !> Iterate on the present mesh until the goal, a failure or a pause.
   recursive subroutine optimise(self, program, schedule, monitor)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(schedule_t), intent(inout) :: schedule
      class(monitor_t), intent(inout) :: monitor
      integer :: last

      if (self%reviews_early .and. .not. (program%discrete .or. self%has_proven_mesh)) then
         program%allowed_errors = allowed_errors(program, self%optimiser%problem, &
                                                 max(trial_rtol, self%settings%rtol), self%settings%atol)
      end if
      last = schedule%next_review
      ! While grid points can cross pins, every iterate needs a look.
      if (program%plan%moving .and. size(program%plan%pins) > 0) last = self%optimiser%iterations + 1
      call self%optimiser%run(program, schedule%goal, min(self%settings%max_iterations, last), monitor, schedule%ending)
      if (allocated(program%allowed_errors)) deallocate (program%allowed_errors)
      call program%store(self%optimiser%problem, self%iterate)
      schedule%paused = schedule%ending == status_max_iterations
      if (.not. schedule%paused) schedule%rounds = schedule%rounds + 1
   end subroutine optimise

   !> Rounding can keep the error just above the tolerance, so an acceptable one passes once iterating no longer helps.
   pure subroutine judge_convergence(self, schedule)
      type(attempt_t), intent(in) :: self
      type(schedule_t), intent(inout) :: schedule
      logical :: passes

      passes = self%optimiser%error <= acceptable*self%settings%tolerance .and. .not. self%optimiser%problem%restoring
      if (schedule%paused) passes = passes .and. self%optimiser%error > schedule%reviewed_error/least_progress
      if (passes .and. schedule%ending /= status_ok) schedule%goal = self%settings%tolerance
      schedule%converged = passes .or. schedule%ending == status_ok
      schedule%reviewed_error = self%optimiser%error
   end subroutine judge_convergence

   !> The optimiser's failure stands only on a mesh that the review left alone; otherwise the mesh may be to blame.
   pure integer function failure(schedule, mesh_changed) result(status)
      type(schedule_t), intent(in) :: schedule
      logical, intent(in) :: mesh_changed

      status = merge(status_ok, schedule%ending, schedule%converged .or. schedule%paused .or. mesh_changed)
      ! A cost that has fed on the errors of long steps leaves an iterate too far out to go on from.
      if (schedule%ending == status_unbounded) status = merge(status_stalled, status_unbounded, mesh_changed)
   end function failure

   pure subroutine plan_next_round(self, schedule, mesh_changed)
      type(attempt_t), intent(inout) :: self
      type(schedule_t), intent(inout) :: schedule
      logical, intent(in) :: mesh_changed

      ! A mesh that failed even a rough review has misled the iterations, and may again while their steps are long.
      if (mesh_changed .and. .not. schedule%converged) self%reviews_early = .true.
      schedule%next_review = self%optimiser%iterations &
                             + merge(early_period, review_period, &
                                     self%reviews_early .and. self%optimiser%error > first_goal)
      if (.not. schedule%converged) return
      schedule%goal = self%settings%tolerance
      if (.not. self%has_new_path_nodes) return
      schedule%goal = max(schedule%goal, min(first_goal, self%paths%inequalities)/path_gain)
   end subroutine plan_next_round

   !> Tolerances are relative, so constraints that cannot hold, as at a resonance, seem to once the states are large
   !> enough. If they have grown greatly, converge further: a true solution stays where it is.
   recursive subroutine confirm_growth(self, program, switches, monitor, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: before(program%n_states)
      logical :: grown(program%n_states)

      status = status_ok
      before = maxval(abs(self%iterate%w(:program%n_states, :)), 2)
      associate (scales => self%optimiser%problem%scales)
         grown = before > merge(suspect_costless_growth, suspect_growth, scales%costless) &
                          *scales%first_w(:program%n_states)
      end associate
      if (program%constraints%n == program%constraints%n_bounds .or. .not. any(grown)) return
      associate (rtol => self%settings%rtol, tolerance => self%settings%tolerance)
         rtol = max(rtol/tightening, min(rtol, tightest_tolerance))
         tolerance = max(tolerance/tightening, min(tolerance, tightest_tolerance))
      end associate
      self%optimiser%tolerance = self%settings%tolerance
      call converge(self, program, switches, monitor, status)
      if (must_unwind(status) .or. self%detail /= no_detail) return
      if (any(grown .and. abs(maxval(abs(self%iterate%w(:program%n_states, :)), 2) - before) > before/steadiness)) then
         status = status_infeasible
         self%detail = met_by_growth
      end if
   end subroutine confirm_growth
end module dynowrap_shooting_convergence
