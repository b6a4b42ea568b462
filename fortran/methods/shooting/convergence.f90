!> Interior point iterations on a mesh that is reviewed as they converge.
module dynowrap_shooting_convergence
   use dynowrap_fine_steps, only: is_worth_retracing
   use dynowrap_interior_point, only: interior_point_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_attempt, only: attempt_t, equality_between_nodes, met_by_growth, no_detail
   use dynowrap_shooting_review, only: first_goal, look_for_jumps, move_pins, review
   use dynowrap_shooting_switches, only: switches_t
   use dynowrap_status, only: must_unwind, status_infeasible, status_max_iterations, status_ok, status_stalled, &
                              status_unbounded
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: converge, confirm_growth

   real(wp), parameter :: acceptable = 100      !! Tolerances of error that pass when iterating no longer helps.
   real(wp), parameter :: equality_slack = 100  !! Path equalities may miss by this many rtol between their nodes.
   real(wp), parameter :: suspect_growth = 1.0e4_wp, suspect_costless_growth = 1.0e2_wp
   integer, parameter :: review_period = 10, max_reviews = 40
contains
   !> Go on from a resumed iterate. Success means that the optimality conditions hold on a mesh that passed all checks.
   recursive subroutine converge(self, program, switches, monitor, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: goal, previous_error
      integer :: ending, reviews, next_review
      logical :: changed, converged

      associate (optimiser => self%optimiser, settings => self%settings)
         goal = max(min(first_goal, optimiser%problem%gap(program)), settings%tolerance)
         ! Nodes that are added for accuracy barely move the solution, so they can wait; those on paths cannot.
         if (.not. program%has_paths()) goal = max(min(goal, first_goal/100), settings%tolerance)
         if (self%has_proven_mesh .or. is_worth_retracing(program)) goal = settings%tolerance
         next_review = optimiser%iterations + merge(1, review_period, self%reviews_early)
         previous_error = huge(goal)
         reviews = 0
         do while (reviews < max_reviews)
            call optimiser%run(program, goal, min(settings%max_iterations, &
                                                  next_stop(program, optimiser, next_review)), &
                               monitor, ending)
            call program%store(optimiser%problem, self%iterate)
            status = ending
            if (must_unwind(ending)) return
            if (ending == status_max_iterations .and. optimiser%iterations >= settings%max_iterations) then
               call look_for_jumps(self, program, switches)
               return
            end if
            call move_pins(self, program, merge(0.25_wp, 1.0e-7_wp, ending == status_max_iterations), changed, status)
            if (status /= status_ok) return
            if (changed .and. ending /= status_max_iterations) reviews = reviews + 1
            if (changed .or. (ending == status_max_iterations .and. optimiser%iterations < next_review)) cycle

            converged = optimiser%error <= acceptable*settings%tolerance .and. .not. optimiser%problem%restoring
            if (ending == status_max_iterations) converged = converged .and. optimiser%error > previous_error/10
            if (converged .and. ending /= status_ok) goal = settings%tolerance
            converged = converged .or. ending == status_ok
            previous_error = optimiser%error
            call review(self, program, switches, converged, changed, status)
            if (status /= status_ok) return
            self%reviews_early = self%reviews_early .or. (changed .and. .not. converged)
            next_review = optimiser%iterations + review_period
            if (self%reviews_early .and. optimiser%error > first_goal) next_review = optimiser%iterations + 1
            if (ending == status_unbounded) then
               ! The cost may only be feeding on the errors of steps that are too long.
               status = merge(status_stalled, status_unbounded, changed)
               return
            end if
            if (ending /= status_max_iterations) reviews = reviews + 1
            if (converged) then
               if (goal <= settings%tolerance .and. .not. changed) exit
               goal = settings%tolerance
               if (self%paths%cuts%n > 0) goal = max(goal, min(first_goal, self%paths%inequalities)/10)
            else if (ending /= status_max_iterations .and. .not. changed) then
               status = ending
               return
            end if
         end do
         if (reviews >= max_reviews) then
            status = status_stalled
         else if (self%paths%equalities > equality_slack*settings%rtol) then
            status = status_infeasible
            self%detail = equality_between_nodes
         end if
      end associate
   end subroutine converge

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
      self%settings%rtol = max(self%settings%rtol/100, min(self%settings%rtol, 1.0e-11_wp))
      self%settings%tolerance = max(self%settings%tolerance/100, min(self%settings%tolerance, 1.0e-11_wp))
      self%optimiser%tolerance = self%settings%tolerance
      call converge(self, program, switches, monitor, status)
      if (must_unwind(status) .or. self%detail /= no_detail) return
      if (any(grown .and. abs(maxval(abs(self%iterate%w(:program%n_states, :)), 2) - before) > before/10)) then
         status = status_infeasible
         self%detail = met_by_growth
      end if
   end subroutine confirm_growth

   !> While grid points can cross pins, every iterate needs a look.
   pure integer function next_stop(program, optimiser, next_review)
      type(transcription_t), intent(in) :: program
      type(interior_point_t), intent(in) :: optimiser
      integer, intent(in) :: next_review

      next_stop = next_review
      if (program%plan%moving .and. size(program%plan%pins) > 0) next_stop = optimiser%iterations + 1
   end function next_stop
end module dynowrap_shooting_convergence
