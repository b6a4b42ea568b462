!> Multiple shooting: attempts from several kinds of first states, and the result of the best.
module dynowrap_multiple_shooting
   use dynowrap_description, only: no_objection, objects_to_integration, outcome_t
   use dynowrap_first_iterate, only: begin, starts_unstable
   use dynowrap_judge, only: objection_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_lane_steps, only: scheme_radau
   use dynowrap_monitor, only: monitor_t, patient_monitor_t
   use dynowrap_path_check, only: check_paths
   use dynowrap_shooting_attempt, only: attempt_t, equality_between_nodes, interval_table, no_detail, settings_t
   use dynowrap_shooting_constants, only: agreeing_share, agreeing_verdicts, conflict_share, least_scattered, &
      max_objections, same_violation, second_start_iterations
   use dynowrap_shooting_convergence, only: confirm_growth, converge
   use dynowrap_shooting_flat_points, only: find_flats, flats_t
   use dynowrap_shooting_knots, only: hermite_knots
   use dynowrap_shooting_magnitudes, only: find_magnitudes
   use dynowrap_shooting_remedies, only: mend
   use dynowrap_shooting_settling, only: is_undecided, settle
   use dynowrap_shooting_simulation, only: choose_scheme, failure_t, simulate
   use dynowrap_shooting_starts, only: from_anywhere, from_earlier_solve, from_given_states, from_held_states, &
      from_other_magnitudes, from_simulation, from_straight_lines, guess_t, last_source, make_start, start_t
   use dynowrap_shooting_submission, only: submission_t
   use dynowrap_shooting_switches, only: switches_t
   use dynowrap_status, only: must_unwind, status_aborted, status_high_index, status_inconsistent, status_infeasible, &
      status_max_iterations, status_ok, status_too_large, status_unbounded
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: submit_result

   type, public :: result_t
      integer :: status = status_ok, detail = no_detail, iterations = 0
      real(wp) :: cost = not_a_number, violation = not_a_number
      logical :: stiff = .false., may_be_local = .false.  !! Another start may well reach a better optimum.
      logical :: is_far = .false.  !! It ended infeasible, or gave up far from feasible.
      real(wp), allocatable :: grid(:), table(:, :)  !! The table has w at each grid point.
      real(wp), allocatable :: knots(:, :), packed(:, :)
      logical, allocatable :: conflict(:)            !! By row.
      type(failure_t) :: failure
      type(flats_t) :: flats
      type(outcome_t) :: verdict                     !! The judge's, if it had the last word and objected.
   end type result_t

   type, public :: shooting_t
      type(transcription_t) :: program
      type(switches_t) :: switches
      type(submission_t), pointer :: submission => null()  !! None while the answers are only a means to another.
      type(result_t) :: result
   contains
      procedure :: solve
   end type shooting_t
contains
   !> Try each source of first states in turn, until one ends in a way that no other could change.
   recursive subroutine solve(self, guess, settings, monitor)
      class(shooting_t), intent(inout) :: self
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      class(monitor_t), intent(inout) :: monitor
      type(result_t) :: result
      type(start_t) :: start
      real(wp) :: verdicts(last_source)
      integer :: source, iterations
      logical :: iterated, any_iterated

      self%result = blank_result(self%program, guess)
      iterations = settings%earlier_iterations
      any_iterated = .false.
      verdicts = not_a_number
      call check_first_states(self%program, guess, settings, self%result)
      do source = from_earlier_solve, merge(last_source, 0, self%result%status == status_ok)
         if (source >= from_anywhere + least_scattered .and. is_settled(verdicts(:source - 1))) exit
         start = make_start(self%program, guess, source)
         if (source == from_other_magnitudes) call find_magnitudes(self%program, guess, settings, monitor, start)
         if (.not. allocated(start%table)) cycle
         call make_attempt(self, guess, settings, start, iterations, monitor, result, iterated)
         if (result%is_far) verdicts(source) = result%violation
         if (result%status == status_ok .and. result%may_be_local) then
            call try_held_states(self, guess, settings, iterations, monitor, result)
         end if
         if (is_final(result) .or. tells_more(result, iterated, self%result, any_iterated)) then
            if (iterated .or. .not. any_iterated) call hand_over(result, self%result)
            self%result%status = result%status
         end if
         any_iterated = any_iterated .or. iterated
         if (is_final(result)) exit
      end do
      self%result%iterations = iterations
      if (any(self%result%status == [status_ok, status_aborted, status_too_large, status_unbounded])) return
      if (self%result%verdict%objection /= no_objection) return
      call replay(self, self%result%table, settings, .true., monitor)
      if (self%result%status /= status_infeasible) call replay(self, guess%table, settings, .false., monitor)
   end subroutine solve

   !> Whether further starts are pointless: feasibility was not the trouble, or most found the same least violation.
   pure logical function is_settled(violations)
      real(wp), intent(in) :: violations(:)  !! NaN for attempts that did not end far from feasible.
      integer :: agreeing

      agreeing = count(violations <= (1 + same_violation)*minval(violations, violations > 0))
      is_settled = agreeing == 0 .or. agreeing >= max(agreeing_verdicts, nint(agreeing_share*count(violations > 0)))
   end function is_settled

   !> Nothing can mend a fixed start that is plainly outside its bounds. One from an earlier plan may be so by a hair.
   pure subroutine check_first_states(program, guess, settings, result)
      type(transcription_t), intent(in) :: program
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      type(result_t), intent(inout) :: result
      real(wp), parameter :: hair = 10  !! Times rtol: what the judge allows.
      integer :: k

      do k = 1, size(program%bounds%states)
         associate (i => program%bounds%states(k), shape => program%steps%shape)
            if (i > shape%n_ode - shape%n_algebraic) cycle
            result%conflict(i) = max(program%bounds%stated(1, i) - program%upper(i, 1), &
                                     program%lower(i, 1) - program%bounds%stated(2, i)) &
                                 > hair*settings%rtol*maxval(abs(guess%table(i, :))) + settings%atol
         end associate
      end do
      if (any(result%conflict)) result%status = status_infeasible
   end subroutine check_first_states

   !> The simulation of an unstable plant falls away, and the nearest optimum is often one that lets it fall.
   !> So also start from states that stay where they are, and keep the better result.
   recursive subroutine try_held_states(self, guess, settings, iterations, monitor, result)
      type(shooting_t), intent(inout) :: self
      type(guess_t), intent(in) :: guess
      type(settings_t), value :: settings
      integer, intent(inout) :: iterations
      class(monitor_t), intent(inout) :: monitor
      type(result_t), intent(inout) :: result
      type(result_t) :: second
      logical :: iterated

      settings%max_iterations = min(settings%max_iterations, iterations + second_start_iterations)
      call make_attempt(self, guess, settings, make_start(self%program, guess, from_held_states), iterations, &
         monitor, second, iterated)
      if (second%status == status_aborted) result%status = second%status
      if (second%status == status_ok .and. second%cost < result%cost - settings%rtol*abs(result%cost)) result = second
   end subroutine try_held_states

   pure type(result_t) function blank_result(program, guess) result(result)
      type(transcription_t), intent(in) :: program
      type(guess_t), intent(in) :: guess

      allocate (result%grid, source=program%first_grid)
      allocate (result%table, source=guess%table)
      result%table(:program%steps%shape%n_ode, 2:) = not_a_number
      allocate (result%knots(1 + 2*program%steps%shape%n_ode, 0), result%packed(0, 0))
      allocate (result%conflict(program%n_rows), source=.false.)
   end function blank_result

   !> Copy a result, but move its large arrays.
   pure subroutine hand_over(from, to)
      type(result_t), intent(inout) :: from, to
      real(wp), allocatable :: knots(:, :), packed(:, :)

      call move_alloc(from%knots, knots)
      call move_alloc(from%packed, packed)
      to = from
      call move_alloc(knots, to%knots)
      call move_alloc(packed, to%packed)
   end subroutine hand_over

   pure logical function is_final(result)
      type(result_t), intent(in) :: result

      is_final = must_unwind(result%status) .or. result%detail /= no_detail .or. &
                 any(result%status == [status_ok, status_max_iterations, status_unbounded, status_high_index])
   end function is_final

   !> Among failures, a verdict after iterating beats one before, infeasibility beats a stall, and else the first
   !> stands.
   pure logical function tells_more(new, iterated, old, old_iterated)
      type(result_t), intent(in) :: new, old
      logical, intent(in) :: iterated, old_iterated

      tells_more = old%status == status_ok .or. (iterated .and. .not. old_iterated) .or. &
                   (new%status == status_infeasible .and. old%status /= status_infeasible)
   end function tells_more

   recursive subroutine make_attempt(self, guess, settings, start, iterations, monitor, result, iterated)
      type(shooting_t), intent(inout) :: self
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      type(start_t), intent(in) :: start
      integer, intent(inout) :: iterations
      class(monitor_t), intent(inout) :: monitor
      type(result_t), intent(out) :: result
      logical, intent(out) :: iterated
      type(attempt_t) :: attempt

      result = blank_result(self%program, guess)
      attempt%settings = settings
      attempt%reviews_early = iterations > settings%earlier_iterations
      attempt%optimiser%restores_first = start%source >= from_straight_lines
      attempt%optimiser%tolerance = settings%tolerance
      attempt%optimiser%problem%loosening = min(attempt%optimiser%problem%loosening, settings%tolerance)
      attempt%optimiser%iterations = iterations
      call begin(attempt, self%program, guess, start, monitor, result%failure, result%status)
      iterated = result%status == status_ok
      if (.not. iterated) return
      if (start%source == from_simulation .and. .not. attempt%optimiser%problem%scales%costless) then
         result%may_be_local = starts_unstable(self%program, attempt%optimiser%problem%scales%w)
      end if
      call satisfy_judge(self, attempt, guess, start%source, monitor, result)
      iterations = attempt%optimiser%iterations
      result%is_far = result%status == status_infeasible .or. attempt%is_futile(self%program)
   end subroutine make_attempt

   !> Converge, submit the answer, and mend what the judge objects to.
   recursive subroutine satisfy_judge(self, attempt, guess, source, monitor, result)
      type(shooting_t), intent(inout) :: self
      type(attempt_t), intent(inout) :: attempt
      type(guess_t), intent(in) :: guess
      integer, intent(in) :: source
      class(monitor_t), intent(inout) :: monitor
      type(result_t), intent(inout) :: result
      type(objection_t) :: objection
      real(wp), allocatable :: anchors(:, :)
      integer :: round

      do round = 1, max_objections
         call converge_fully(self, attempt, monitor, result%status)
         result%detail = attempt%detail
         result%verdict = outcome_t()
         if (result%status == status_infeasible) call name_conflict(self%program, attempt, result%conflict)
         if (result%status == status_ok) then
            result%flats = find_flats(attempt, self%program, interval_table(self%program, attempt%iterate), &
                                      guess%table, source > from_given_states)
         end if
         call describe(self%program, attempt, result%status == status_ok, result)
         if (result%status /= status_ok .or. .not. associated(self%submission)) return
         ! Between the grid points, retraced steps and not the nodes hold the accurate states.
         if (attempt%fine%n == 0) anchors = self%submission%anchors_of(attempt%iterate, result%grid)
         call submit_result(self%submission, monitor, result, objection, anchors)
         if (must_unwind(result%status) .or. round == max_objections) return
         if (any(objection%kind == [no_objection, objects_to_integration])) return
         if (attempt%fine%n > 0) call attempt%load(self%program, result%status)
         if (attempt%fine%n > 0) anchors = spread(result%grid, 1, 1)
         call mend(attempt, self%program, self%submission, objection, anchors(1, :), round, result%status)
         if (result%status /= status_ok) return
         deallocate (anchors)
      end do
   end subroutine satisfy_judge

   recursive subroutine converge_fully(self, attempt, monitor, status)
      type(shooting_t), intent(inout) :: self
      type(attempt_t), intent(inout) :: attempt
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status

      call converge(attempt, self%program, self%switches, monitor, status)
      if (status /= status_ok) return
      if (is_undecided(attempt, self%program)) then
         call settle(attempt, self%program, monitor, status)
         if (status == status_ok) call converge(attempt, self%program, self%switches, monitor, status)
      end if
      if (status == status_ok) call confirm_growth(attempt, self%program, self%switches, monitor, status)
   end subroutine converge_fully

   !> Give a converged result the judge's status, cost and violation.
   recursive subroutine submit_result(submission, monitor, result, objection, anchors)
      type(submission_t), intent(in) :: submission
      class(monitor_t), intent(inout) :: monitor
      type(result_t), intent(inout) :: result
      type(objection_t), intent(out) :: objection
      real(wp), intent(in), optional :: anchors(:, :)

      call submission%submit(result%grid, result%table, result%cost, monitor, result%verdict, objection, anchors)
      result%status = result%verdict%status
      if (must_unwind(result%status)) return
      result%cost = result%verdict%cost
      result%violation = result%verdict%violation
   end subroutine submit_result

   !> At a point of least infeasibility, the constraints that pull against each other have the large multipliers.
   pure subroutine name_conflict(program, attempt, conflict)
      type(transcription_t), intent(in) :: program
      type(attempt_t), intent(in) :: attempt
      logical, intent(inout) :: conflict(:)
      real(wp) :: weights(size(conflict))
      integer :: c

      if (attempt%detail == equality_between_nodes) then
         conflict(attempt%paths%worst_equality) = .true.
         return
      end if
      weights = 0
      associate (problem => attempt%optimiser%problem, row => program%constraints%row)
         do c = 1, program%constraints%n
            weights(row(c)) = weights(row(c)) + abs(problem%multipliers(c))*problem%constraint_sizes(c)
         end do
      end associate
      conflict = weights > conflict_share*max(maxval(weights(program%n + 1:)), maxval(weights(:program%n_states)))
   end subroutine name_conflict

   !> Fill in the result from the attempt's iterate. One that `is_trajectory` has no defects and was evaluated last.
   subroutine describe(program, attempt, is_trajectory, result)
      type(transcription_t), intent(inout) :: program
      type(attempt_t), intent(in) :: attempt
      logical, intent(in) :: is_trajectory
      type(result_t), intent(inout) :: result

      result%grid = program%grid_of(attempt%iterate%nodes, attempt%iterate%w)
      result%table = interval_table(program, attempt%iterate)
      result%stiff = program%steps%scheme == scheme_radau
      associate (point => attempt%optimiser%problem%point, last => program%constraints%n_inequalities)
         result%cost = point%cost + attempt%cost_correction
         result%violation = max(attempt%paths%violation, -minval(point%g(:last)), maxval(abs(point%g(last + 1:))))
         if (.not. is_trajectory) result%violation = max(result%violation, maxval(abs(point%defects)))
      end associate
      if (is_trajectory .and. attempt%fine%n > 0) call attempt%fine%replace_steps(program)
      if (is_trajectory .and. .not. program%discrete) call hermite_knots(program, result%grid, result%knots)
      if (result%status == status_ok) result%packed = attempt%iterate%packed(result%grid, program%steps%shape%n_ode)
   end subroutine describe

   !> After a failure: integrate the choices of a table, so that the reported states, cost and violation belong to
   !> them. The outcome is taken if `always`, or if it is better.
   subroutine replay(self, table, settings, always, host)
      type(shooting_t), intent(inout) :: self
      real(wp), intent(in) :: table(:, :)
      type(settings_t), intent(in) :: settings
      logical, intent(in) :: always
      class(monitor_t), target, intent(inout) :: host
      type(patient_monitor_t) :: patient
      type(attempt_t) :: attempt
      type(result_t) :: candidate
      type(failure_t) :: failure
      integer :: status

      if (any(self%result%status == [status_high_index, status_inconsistent, status_aborted])) return
      patient%host => host
      associate (program => self%program)
         attempt%iterate = program%base_iterate(table, program%grid_of_table(table))
         call choose_scheme(program, attempt%iterate, self%result%stiff, status)
         if (status == status_ok) then
            call simulate(program, attempt%iterate, settings%rtol, spread(.false., 1, program%steps%shape%n_ode), &
                          .false., patient, failure, status)
         end if
         call program%bounds%reset()
         call program%bounds%wake(.not. program%bounds%awake)
         if (status == status_ok) call attempt%load(program, status)
         if (status == status_aborted) self%result%status = status
         if (status /= status_ok) return
         attempt%paths = check_paths(program, spread(1.0_wp, 1, program%n_rows), huge(1.0_wp), &
                                     spread(0.0_wp, 1, program%n_rows))
         candidate = self%result
         call describe(program, attempt, .true., candidate)
      end associate
      if (always .or. is_better(candidate, self%result, settings%rtol)) self%result = candidate
   end subroutine replay

   pure logical function is_better(new, old, feasible)
      type(result_t), intent(in) :: new, old
      real(wp), intent(in) :: feasible

      if (max(new%violation, old%violation) <= feasible) then
         is_better = .not. new%cost >= old%cost
      else
         is_better = .not. new%violation >= old%violation
      end if
   end function is_better
end module dynowrap_multiple_shooting
