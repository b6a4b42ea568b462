!> Checks an attempt's iterate against the true equations, and changes the mesh where it falls short.
module dynowrap_shooting_review
   use dynowrap_fine_steps, only: is_worth_retracing
   use dynowrap_kinds, only: wp
   use dynowrap_path_check, only: check_paths
   use dynowrap_shooting_attempt, only: attempt_t, interval_table, rates_jump
   use dynowrap_shooting_breaches, only: cuts_at
   use dynowrap_shooting_coarsening, only: needed_nodes
   use dynowrap_shooting_constants, only: fine_slack, first_goal, guess_rtol, max_cuts_in_a_row, max_slips, path_gain, &
      rough_rtol, settling_passes, slipping_share, stage_floor, worthwhile_share
   use dynowrap_shooting_iterate, only: cuts_t, iterate_t
   use dynowrap_shooting_mesh, only: pins_are_in_place
   use dynowrap_shooting_refinement, only: accumulated_error, allowed_errors, error_cuts, error_ratios, &
      has_turned_stiff, hold_decays, hold_lengths, hold_signs, step_errors
   use dynowrap_shooting_simulation, only: choose_scheme, node_limit
   use dynowrap_shooting_switches, only: switches_t
   use dynowrap_status, only: status_integration_failed, status_not_finite, status_ok, status_stalled
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: move_pins, review, look_for_jumps
contains
   !> Put each pinned node back into the interval that now contains its time.
   subroutine move_pins(self, program, slack, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: slack
      logical, intent(out) :: changed
      integer, intent(out) :: status
      real(wp) :: grid(size(program%first_grid))
      type(iterate_t) :: old
      integer :: k, new

      status = status_ok
      grid = program%grid_of(self%iterate%nodes, self%iterate%w)
      changed = .not. pins_are_in_place(program%plan, self%iterate%nodes, grid, slack)
      if (.not. changed) return
      old = self%iterate
      self%iterate = program%base_iterate(interval_table(program, old), grid)
      call self%iterate%follow_packed(grid, program%steps%shape%n_ode, old%packed(grid, program%steps%shape%n_ode), 0)
      do k = 1, size(old%nodes)
         if (old%nodes(k)%pin == 0) cycle
         new = findloc(self%iterate%nodes%pin, old%nodes(k)%pin, 1)
         if (new > 0) self%iterate%multipliers(:, new) = old%multipliers(:, k)
      end do
      call self%resume(program, status)
   end subroutine move_pins

   !> Cut the steps that are too long and, `in_full`, add nodes where a path constraint fails between them.
   subroutine review(self, program, switches, in_full, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches
      logical, intent(in) :: in_full
      logical, intent(out) :: changed
      integer, intent(out) :: status

      changed = .false.
      associate (problem => self%optimiser%problem)
         program%steps%floor = stage_floor*problem%scales%w(:size(program%steps%floor))
         if (in_full .or. self%optimiser%errors%feasibility < first_goal) call look_for_jumps(self, program, switches)
         status = status_stalled
         if (self%detail == rates_jump) return
         call cut_at_known_times(self, program, switches, changed, status)
         if (status == status_ok) call refine(self, program, in_full, changed, status)
         if (status /= status_ok) return
         if (.not. changed) then
            call program%bounds%doubt_signs(program%ends)
            call program%bounds%wake_at(program%ends, changed)
            if (changed) call self%load(program, status)
            if (status /= status_ok) return
         end if
      end associate
      if (in_full) call cut_at_breaches(self, program, changed, status)
      if (status == status_ok .and. changed) call self%optimiser%resume(program, .false., status)
   end subroutine review

   subroutine cut_at_breaches(self, program, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      logical, intent(inout) :: changed
      integer, intent(inout) :: status
      type(cuts_t) :: cuts
      real(wp) :: before

      associate (problem => self%optimiser%problem, worst => self%paths%inequalities)
         before = merge(worst, huge(before), self%has_new_path_nodes)
         self%paths = check_paths(program, min(problem%scales%rows, problem%scales%row_caps), self%settings%rtol, &
                                  problem%loosening*problem%scales%rows)
         self%has_new_path_nodes = size(self%paths%places) > 0
         if (.not. self%has_new_path_nodes) return
         if (worst > max(before*slipping_share, first_goal)) self%slips = self%slips + 1
         cuts = cuts_at(program, self%paths%places, min(self%slips, max_slips), 1)
         self%has_new_path_nodes = cuts%n > 0
         if (cuts%n == 0) return
         changed = .true.
         ! The new constraints are violated, and a narrow barrier would jam the steps that mend them.
         call problem%set_gap(program, max(problem%gap(program), min(worst, first_goal)/path_gain))
      end associate
      call self%iterate%split(cuts)
      call self%load(program, status)
   end subroutine cut_at_breaches

   !> A switch that only the clock and fixed parameters place is a breakpoint like any other.
   subroutine cut_at_known_times(self, program, switches, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches
      logical, intent(inout) :: changed
      integer, intent(out) :: status
      type(cuts_t) :: cuts

      status = status_ok
      cuts = switches%timed_cuts(program)
      if (cuts%n == 0) return
      changed = .true.
      self%keeps_nodes = .true.
      call self%iterate%split(cuts)
      status = status_integration_failed
      if (size(self%iterate%nodes) <= node_limit(program)) call self%load(program, status)
   end subroutine cut_at_known_times

   !> Rates that jump with the state are beyond this method, and no finer mesh would help.
   subroutine look_for_jumps(self, program, switches)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(switches_t), intent(inout) :: switches

      associate (scales => self%optimiser%problem%scales)
         if (switches%first_jump(program, [scales%w(:program%n_states), scales%cost]) > 0) self%detail = rates_jump
      end associate
   end subroutine look_for_jumps

   !> Cut steps until they meet the tolerance at the present states. The iterate is left loaded.
   subroutine refine(self, program, in_full, changed, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      logical, intent(in) :: in_full
      logical, intent(inout) :: changed
      integer, intent(out) :: status
      real(wp), allocatable :: ratios(:), errors(:, :)
      real(wp) :: rtol, allowed(program%n_states + 1)
      integer :: round, pass
      logical :: finite, retraces, thinned

      status = status_ok
      if (program%discrete) return
      rtol = max(self%settings%rtol, merge(0.0_wp, rough_rtol, in_full))
      retraces = in_full .and. is_worth_retracing(program) .and. .not. self%keen
      self%fine%n = 0
      self%cost_correction = 0
      do round = 1, merge(max_cuts_in_a_row, 1, in_full .and. .not. retraces)
         allowed = allowed_errors(program, self%optimiser%problem, rtol, self%settings%atol)
         if (allocated(errors)) deallocate (errors)
         allocate (errors, source=step_errors(program))
         ratios = error_ratios(program, self%optimiser%problem, errors, allowed, rtol, in_full .and. .not. changed)
         if (retraces .and. self%has_proven_mesh .and. any(ratios > 1)) call spare_steps(self, program, allowed, ratios)
         call hold_signs(program, min(rtol, guess_rtol)/rtol*allowed, ratios)
         if (self%keen .and. in_full) call hold_decays(self%optimiser%problem, errors, rtol, ratios)
         if (self%settings%max_step < huge(rtol)) call hold_lengths(program, self%settings%max_step, ratios)
         if (.not. (self%has_proven_mesh .or. self%keeps_nodes) .and. round == 1) then
            call coarsen(self, program, ratios*max(rtol/max(guess_rtol, self%settings%rtol), 1.0_wp), thinned, status)
            changed = changed .or. thinned
            if (thinned) return
         end if
         self%has_proven_mesh = self%has_proven_mesh .or. in_full
         if (all(ratios <= 1)) return
         changed = .true.
         if (has_turned_stiff(program, ratios)) then
            call choose_scheme(program, self%iterate, .true., status)
         else
            call self%iterate%split(error_cuts(program, self%iterate%w, ratios))
            if (size(self%iterate%nodes) > node_limit(program)) status = status_integration_failed
         end if
         if (status == status_ok) call self%load(program, status)
         if (status /= status_ok) return
         finite = .true.
         ! Further passes cost little beside a Newton step of a large system.
         do pass = 1, merge(settling_passes, 1, retraces)
            if (finite) call program%relax(self%optimiser%problem%point, finite)
         end do
         self%iterate%w = self%optimiser%problem%point%w
         if (.not. finite) status = status_not_finite
         if (.not. finite) return
      end do
   end subroutine refine

   !> Only if that saves much, since the iterations lose some of their progress on any new mesh.
   subroutine coarsen(self, program, ratios, thinned, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: ratios(:)
      logical, intent(out) :: thinned
      integer, intent(inout) :: status
      logical :: needed(program%nodes)

      thinned = count(.not. program%mesh%is_cut) < worthwhile_share*program%nodes
      if (.not. thinned) return
      needed = needed_nodes(program, ratios)
      thinned = count(needed) < worthwhile_share*program%nodes
      if (.not. thinned) return
      call self%iterate%thin(needed)
      call self%load(program, status)
   end subroutine coarsen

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
end module dynowrap_shooting_review
