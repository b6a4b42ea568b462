!> Checks an attempt's iterate against the true equations, and changes the mesh where it falls short.
module dynowrap_shooting_review
   use dynowrap_fine_steps, only: is_worth_retracing
   use dynowrap_kinds, only: wp
   use dynowrap_path_check, only: check_paths
   use dynowrap_shooting_attempt, only: attempt_t, interval_table, rates_jump
   use dynowrap_shooting_constants, only: fine_slack, first_goal, max_cuts_in_a_row, path_gain, rough_rtol, &
                                          settling_passes, stage_floor
   use dynowrap_shooting_iterate, only: cuts_t, iterate_t
   use dynowrap_shooting_mesh, only: pins_are_in_place
   use dynowrap_shooting_refinement, only: accumulated_error, allowed_errors, error_cuts, error_ratios, &
                                           has_turned_stiff, hold_decays, hold_lengths, step_errors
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
         if (in_full) then
            self%paths = check_paths(program, min(problem%scales%rows, problem%scales%row_caps), self%settings%rtol, &
                                     problem%loosening*problem%scales%rows)
         end if
         if (in_full .and. self%paths%cuts%n > 0) then
            changed = .true.
            ! The new constraints are violated, and a narrow barrier would jam the steps that mend them.
            call problem%set_gap(program, max(problem%gap(program), min(self%paths%inequalities, first_goal)/path_gain))
            call self%iterate%split(self%paths%cuts)
            call self%load(program, status)
         end if
      end associate
      if (status == status_ok .and. changed) call self%optimiser%resume(program, .false., status)
   end subroutine review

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
      real(wp), allocatable :: ratios(:), allowed(:), errors(:, :)
      real(wp) :: rtol
      integer :: round, pass
      logical :: finite, retraces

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
         if (self%keen .and. in_full) call hold_decays(self%optimiser%problem, errors, rtol, ratios)
         if (self%settings%max_step < huge(rtol)) call hold_lengths(program, self%settings%max_step, ratios)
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
