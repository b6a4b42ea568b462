!> One attempt at a solution: interior point iterations on a mesh that is refined as they converge.
module dynowrap_shooting_attempt
   use dynowrap_fine_steps, only: fine_steps_t, is_worth_retracing
   use dynowrap_interior_point, only: interior_point_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_path_check, only: check_paths, path_report_t
   use dynowrap_shooting_draft, only: draft_t
   use dynowrap_shooting_mesh, only: pins_are_in_place
   use dynowrap_shooting_refinement, only: accumulated_error, allowed_errors, error_cuts, error_ratios, &
                                           has_turned_stiff, step_errors
   use dynowrap_shooting_simulation, only: choose_scheme, node_limit
   use dynowrap_shooting_switches, only: switches_t
   use dynowrap_status, only: must_unwind, status_infeasible, status_integration_failed, status_max_iterations, &
                              status_not_finite, status_ok, status_stalled, status_unbounded
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: interval_table

   !> What else is known of a failure. `dynowrap._engines.shooting.program` words them.
   integer, parameter, public :: no_detail = 0, rates_jump = 1, equality_between_nodes = 2, met_by_growth = 3

   real(wp), parameter :: first_goal = 1.0e-3_wp   !! The mesh is judged in full once the error is this small.
   real(wp), parameter :: rough_rtol = 1.0e-2_wp   !! Before that, it is only kept from being wrong.
   real(wp), parameter :: acceptable = 100         !! Tolerances of error that pass when iterating no longer helps.
   real(wp), parameter :: equality_slack = 100     !! Path equalities may miss by this many rtol between their nodes.
   real(wp), parameter :: fine_slack = 10          !! Retraced steps are improved by their own error estimates.
   real(wp), parameter :: suspect_growth = 1.0e4_wp, suspect_costless_growth = 1.0e2_wp
   integer, parameter :: review_period = 10, max_reviews = 40, max_cuts_in_a_row = 8, settling_passes = 4

   type, public :: settings_t
      real(wp) :: tolerance = 1.0e-8_wp, rtol = 1.0e-6_wp, atol = 0
      integer :: earlier_iterations = 0, max_iterations = 1000
   end type settings_t

   type, public :: attempt_t
      type(settings_t) :: settings
      type(draft_t) :: draft
      type(interior_point_t) :: optimiser
      type(path_report_t) :: paths
      type(fine_steps_t) :: fine  !! Unless empty, these steps and not the mesh's passed the last review.
      real(wp) :: cost_correction = 0  !! From the mesh's cost to theirs.
      integer :: detail = no_detail
      logical :: wary = .false.  !! The mesh has misled the iterations, so every early iterate is checked.
      logical :: has_proven_mesh = .false.  !! It was judged in full before, and is likely to pass.
   contains
      procedure :: load, resume, converge, confirm_growth
   end type attempt_t
contains
   !> w at the start of each interval, with algebraic states after they have settled, and at the end.
   pure function interval_table(program, draft) result(table)
      type(transcription_t), intent(in) :: program
      type(draft_t), intent(in) :: draft
      real(wp) :: table(program%n, size(program%first_grid))
      integer :: k

      do k = 1, size(draft%nodes) - 1
         if (draft%nodes(k)%opens) then
            table(:, draft%nodes(k)%interval) = draft%w(:program%n, k + merge(1, 0, program%plan%settles))
         end if
      end do
      table(:, size(table, 2)) = draft%w(:program%n, size(draft%nodes))
   end function interval_table

   !> Make the draft the optimiser's iterate, and evaluate it.
   subroutine load(self, program, status)
      class(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      integer, intent(out) :: status
      logical :: finite

      call program%load(self%draft, self%optimiser%problem, status)
      if (status /= status_ok) return
      call program%evaluate(self%optimiser%problem%point, finite)
      if (.not. finite) status = status_not_finite
   end subroutine load

   subroutine resume(self, program, status)
      class(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      integer, intent(out) :: status

      call self%load(program, status)
      if (status == status_ok) call self%optimiser%resume(program, .false., status)
   end subroutine resume

   !> Iterate from a resumed draft. Success means that the optimality conditions hold on a mesh that passed every check.
   recursive subroutine converge(self, program, switches, monitor, status)
      class(attempt_t), intent(inout) :: self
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
         next_review = optimiser%iterations + merge(1, review_period, self%wary)
         previous_error = huge(goal)
         reviews = 0
         do while (reviews < max_reviews)
            call optimiser%run(program, goal, min(settings%max_iterations, &
                                                  next_stop(program, optimiser, next_review)), &
                               monitor, ending)
            call program%store(optimiser%problem, self%draft)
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

            converged = optimiser%error <= acceptable*settings%tolerance .and. .not. optimiser%problem%elastic
            if (ending == status_max_iterations) converged = converged .and. optimiser%error > previous_error/10
            if (converged .and. ending /= status_ok) goal = settings%tolerance
            converged = converged .or. ending == status_ok
            previous_error = optimiser%error
            call review(self, program, switches, converged, changed, status)
            if (status /= status_ok) return
            self%wary = self%wary .or. (changed .and. .not. converged)
            next_review = optimiser%iterations + review_period
            if (self%wary .and. optimiser%error > first_goal) next_review = optimiser%iterations + 1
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
      class(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: before(program%n_states)
      logical :: grown(program%n_states)

      status = status_ok
      before = maxval(abs(self%draft%w(:program%n_states, :)), 2)
      associate (scales => self%optimiser%problem%scales)
         grown = before > merge(suspect_costless_growth, suspect_growth, scales%costless) &
                          *scales%first_w(:program%n_states)
      end associate
      if (program%sides%n == program%sides%n_bounds .or. .not. any(grown)) return
      self%settings%rtol = max(self%settings%rtol/100, min(self%settings%rtol, 1.0e-11_wp))
      self%settings%tolerance = max(self%settings%tolerance/100, min(self%settings%tolerance, 1.0e-11_wp))
      self%optimiser%tolerance = self%settings%tolerance
      call self%converge(program, switches, monitor, status)
      if (must_unwind(status) .or. self%detail /= no_detail) return
      if (any(grown .and. abs(maxval(abs(self%draft%w(:program%n_states, :)), 2) - before) > before/10)) then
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

   !> Put each pinned node back into the interval that now contains its time.
   subroutine move_pins(self, program, slack, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: slack
      logical, intent(out) :: changed
      integer, intent(out) :: status
      real(wp) :: grid(size(program%first_grid))
      type(draft_t) :: old
      integer :: k, new

      status = status_ok
      grid = program%grid_of(self%draft%nodes, self%draft%w)
      changed = .not. pins_are_in_place(program%plan, self%draft%nodes, grid, slack)
      if (.not. changed) return
      old = self%draft
      self%draft = program%base_draft(interval_table(program, old), grid)
      call self%draft%follow_packed(grid, program%steps%shape%n_ode, old%packed(grid, program%steps%shape%n_ode), 0)
      do k = 1, size(old%nodes)
         if (old%nodes(k)%pin == 0) cycle
         new = findloc(self%draft%nodes%pin, old%nodes(k)%pin, 1)
         if (new > 0) self%draft%multipliers(:, new) = old%multipliers(:, k)
      end do
      call self%resume(program, status)
   end subroutine move_pins

   !> Check the iterate against the true equations and change the mesh where it falls short.
   subroutine review(self, program, switches, in_full, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches
      logical, intent(in) :: in_full
      logical, intent(out) :: changed
      integer, intent(out) :: status

      changed = .false.
      associate (problem => self%optimiser%problem)
         program%steps%floor = 1.0e-3_wp*problem%scales%w(:size(program%steps%floor))
         if (in_full .or. self%optimiser%errors%feasibility < first_goal) call look_for_jumps(self, program, switches)
         status = status_stalled
         if (self%detail == rates_jump) return
         call refine(self, program, in_full, changed, status)
         if (status /= status_ok) return
         if (in_full) self%paths = check_paths(program, problem%scales%families, self%settings%rtol)
         if (in_full .and. self%paths%cuts%n > 0) then
            changed = .true.
            call problem%set_gap(program, max(problem%gap(program), min(self%paths%inequalities, first_goal)/10))
            call self%draft%split(self%paths%cuts)
            call self%load(program, status)
         end if
      end associate
      if (status == status_ok .and. changed) call self%optimiser%resume(program, .false., status)
   end subroutine review

   subroutine look_for_jumps(self, program, switches)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches

      associate (scales => self%optimiser%problem%scales)
         if (switches%first_jump(program, [scales%w(:program%n_states), scales%cost]) > 0) self%detail = rates_jump
      end associate
   end subroutine look_for_jumps

   !> Cut steps until they meet the tolerance at the present states. The draft is left loaded.
   subroutine refine(self, program, in_full, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      logical, intent(in) :: in_full
      logical, intent(inout) :: changed
      integer, intent(out) :: status
      real(wp), allocatable :: ratios(:), allowed(:)
      real(wp) :: rtol
      integer :: round, pass
      logical :: finite, retraces

      status = status_ok
      if (program%discrete) return
      rtol = max(self%settings%rtol, merge(0.0_wp, rough_rtol, in_full))
      retraces = in_full .and. is_worth_retracing(program)
      self%fine%n = 0
      self%cost_correction = 0
      do round = 1, merge(max_cuts_in_a_row, 1, in_full .and. .not. retraces)
         allowed = allowed_errors(program, self%optimiser%problem, rtol, self%settings%atol)
         ratios = error_ratios(program, self%optimiser%problem, step_errors(program), allowed, rtol, &
                               in_full .and. .not. changed)
         if (retraces .and. self%has_proven_mesh .and. any(ratios > 1)) call spare_steps(self, program, allowed, ratios)
         self%has_proven_mesh = self%has_proven_mesh .or. in_full
         if (all(ratios <= 1)) return
         changed = .true.
         if (has_turned_stiff(program, ratios)) then
            call choose_scheme(program, self%draft, .true., status)
         else
            call self%draft%split(error_cuts(program, self%draft%w, ratios))
            if (size(self%draft%nodes) > node_limit(program)) status = status_integration_failed
         end if
         if (status == status_ok) call self%load(program, status)
         if (status /= status_ok) return
         finite = .true.
         ! Each pass settles the fast states one node further, and costs little beside a Newton step of a large system.
         do pass = 1, merge(settling_passes, 1, retraces)
            if (finite) call program%relax(self%optimiser%problem%point, finite)
         end do
         self%draft%w = self%optimiser%problem%point%w
         if (.not. finite) status = status_not_finite
         if (.not. finite) return
      end do
   end subroutine refine

   !> Clear the ratios of the steps whose errors have died out by the next node that matters.
   subroutine spare_steps(self, program, allowed, ratios)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: allowed(:)
      real(wp), intent(inout) :: ratios(:)
      real(wp) :: errors(size(allowed), size(ratios)), lasting(size(ratios)), overall(size(allowed))
      integer, allocatable :: last_steps(:)
      integer :: chain, first

      call self%fine%retrace(program, fine_slack*allowed, errors, last_steps)
      associate (problem => self%optimiser%problem, n => program%n_states)
         ! The cost's error is now known and is taken off. It moves the optimum only by its square.
         self%cost_correction = sum(errors(n + 1, :)) + sum(errors(:n, :)*problem%costates)
         overall = [allowed(:n), allowed(n + 1)/sqrt(self%settings%rtol)]
         lasting = error_ratios(program, problem, errors, overall, self%settings%rtol, .true.)
         if (all(lasting < huge(lasting))) then
            if (accumulated_error(program, problem, errors, overall) <= 1) lasting = 0
         end if
      end associate
      first = 1
      do chain = 1, size(last_steps)
         associate (own => ratios(first:last_steps(chain)), outcome => lasting(last_steps(chain)))
            own(maxloc(own, 1)) = max(outcome, maxval(own))
            if (outcome <= 1) own = 0
         end associate
         first = last_steps(chain) + 1
      end do
   end subroutine spare_steps
end module dynowrap_shooting_attempt
