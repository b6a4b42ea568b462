!> The first iterate of an attempt: its states, its scales, and its distance from the bounds.
module dynowrap_first_iterate
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_interior_point, only: first_gap
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_attempt, only: attempt_t
   use dynowrap_shooting_constants, only: guess_rtol
   use dynowrap_shooting_simulation, only: choose_scheme, failure_t, probe_not_finite, simulate, state_floor
   use dynowrap_shooting_starts, only: bound_sizes, cold_push, from_earlier_solve, from_given_states, guess_t, &
      push_inside, start_t
   use dynowrap_status, only: status_integration_failed, status_not_finite, status_ok, status_too_large
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: begin, starts_unstable

   !> Given states are near a solution but come without multipliers: the barrier starts so many times narrower, and the
   !> push is so many times that of a warm start with this barrier.
   real(wp), parameter :: given_narrowing = 1000, given_push = 10
   !> Bounds that are wider than so many times an unknown's effective size do not push it further from its guess.
   real(wp), parameter :: wide = 10
   real(wp), parameter :: iterating_floor = 1.0e-3_wp  !! Of a state's size, for the stage equations; as in a review.
   !> If half the states grow this much more in the second half of the horizon, they run away and are a poor guess.
   real(wp), parameter :: runaway_growth = 1.0e3_wp
   real(wp), parameter :: unstable_exponent = 5    !! A plant that grows by exp(5), 150, over the horizon falls away.

contains
   !> Leave the attempt ready to converge.
   subroutine begin(attempt, program, guess, start, monitor, failure, status)
      type(attempt_t), intent(inout) :: attempt
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      type(start_t), intent(in) :: start
      class(monitor_t), intent(inout) :: monitor
      type(failure_t), intent(inout) :: failure
      integer, intent(out) :: status
      real(wp) :: table(program%n, size(guess%table, 2)), margins(program%n), gap
      logical :: warm, moved_far, guided(program%steps%shape%n_ode)

      warm = start%source == from_earlier_solve
      call program%bounds%reset()
      table = start%table
      guided = start%guided
      call make_iterate(attempt, program, guess, table, guided, start%source, monitor, failure, status)
      if (status /= status_ok) return
      associate (problem => attempt%optimiser%problem)
         call program%differentiate(1.0_wp, problem%costates, problem%multipliers)
         call problem%scales%infer(program, problem%point, guess%sizes, bound_sizes(program), &
                                   attempt%settings%tolerance, warm)
         gap = merge(first_gap/given_narrowing, first_gap, start%source == from_given_states)
         if (warm) gap = warm_gap(program, problem, attempt%settings%tolerance)
         margins = cold_push*gap/first_gap*min(problem%scales%w, wide*problem%scales%inferred_w)
         if (start%source == from_given_states) margins = given_push*margins
      end associate
      attempt%has_proven_mesh = warm
      call push_inside(program, margins, table, moved_far)
      if (moved_far .and. .not. any(guided)) then
         call make_iterate(attempt, program, guess, table, guided, start%source, monitor, failure, status)
      else if (moved_far) then
         call adopt_choices(program, table, attempt)
         call attempt%load(program, status)
      else if (size(program%bounds%states) > 0) then
         call attempt%load_bounds(program, status)
      end if
      if (status /= status_ok) return
      call attempt%optimiser%problem%set_gap(program, gap)
      if (.not. program%discrete) then
         call program%bounds%presume_signs(attempt%iterate%w, attempt%optimiser%problem%scales%w(:size(guided)))
      end if
      program%steps%floor = iterating_floor*attempt%optimiser%problem%scales%w(:size(program%steps%floor))
      call attempt%optimiser%resume(program, .not. (moved_far .or. any(program%bounds%awake)), status)
      if (status == status_ok .and. start%source == from_given_states) then
         call attempt%optimiser%estimate_multipliers(program)
      end if
   end subroutine begin

   !> The barrier must be as wide as the earlier multipliers and the new defects ask for, or the steps jam.
   pure real(wp) function warm_gap(program, problem, tolerance) result(gap)
      type(transcription_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: tolerance
      !> Newton's method mends such a relative defect in one step, and ten times as much with no inequality near.
      real(wp), parameter :: small_defect = 0.05_wp
      real(wp) :: defect

      associate (last => program%constraints%n_inequalities)
         gap = sum(abs(problem%point%g(:last)*problem%multipliers(:last)))/problem%scales%cost
      end associate
      defect = problem%largest_defect(problem%point)
      if (defect > merge(10, 1, problem%is_clear(program))*small_defect) gap = max(gap, first_gap*defect**3)
      gap = min(max(gap, tolerance/10), first_gap)
   end function warm_gap

   !> Make, load and evaluate the iterate.
   subroutine make_iterate(attempt, program, guess, table, guided, source, monitor, failure, status)
      type(attempt_t), intent(inout) :: attempt
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      real(wp), intent(in) :: table(:, :)
      logical, intent(in) :: guided(:)
      integer, intent(in) :: source
      class(monitor_t), intent(inout) :: monitor
      type(failure_t), intent(inout) :: failure
      integer, intent(out) :: status
      real(wp) :: grid(size(program%first_grid))
      integer :: k

      status = status_too_large
      if (.not. program%has_room_for(max(size(grid), size(guess%earlier, 2)))) return
      grid = program%grid_of_table(table)
      associate (iterate => attempt%iterate, n_ode => program%steps%shape%n_ode)
         iterate = program%base_iterate(table, grid)
         call choose_scheme(program, iterate, guess%stiff, status)
         if (status /= status_ok) return
         if (source == from_earlier_solve) then
            call iterate%follow_packed(grid, n_ode, guess%earlier, guess%shift)
            k = n_ode - program%steps%shape%n_algebraic
            iterate%w(:k, 1) = table(:k, 1)
            program%steps%floor = state_floor*maxval(abs(iterate%w(:n_ode, :)), 2)
         else
            call simulate(program, iterate, max(guess_rtol, attempt%settings%rtol), guided, .true., monitor, failure, &
                          status)
            if (status /= status_ok) return
            if (.not. any(guided) .and. &
                runs_away(iterate%w(:n_ode, :), 2*iterate%nodes%interval > size(grid))) then
               status = status_integration_failed
               return
            end if
         end if
      end associate
      call attempt%load(program, status)
      if (status /= status_not_finite) return
      k = program%not_finite_node
      call probe_not_finite(program, program%columns(:, k), program%mesh(k), grid, failure, status)
   end subroutine make_iterate

   pure logical function runs_away(states, late)
      real(wp), intent(in) :: states(:, :)
      logical, intent(in) :: late(:)
      real(wp) :: early(size(states, 1))

      early = maxval(abs(states), 2, spread(.not. late, 1, size(early)))
      runs_away = 2*count(early > 0 .and. maxval(abs(states), 2) > runaway_growth*early) > max(count(early > 0) - 1, 0)
   end function runs_away

   !> Whether the dynamics, linearised near the start, grow exponentially and much over the horizon.
   pure logical function starts_unstable(program, sizes)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: sizes(:)
      real(wp) :: power(program%steps%shape%n_ode, program%steps%shape%n_ode), horizons, logarithm, growth
      real(wp), parameter :: many_horizons = 8
      integer :: k, n

      n = size(power, 1)
      k = min(3, program%nodes - 1)  ! The first nodes lack the derivatives by fixed states, or have no length.
      power = program%derivatives(:n, :n, k)*spread(sizes(:n), 2, n)/spread(sizes(:n), 1, n)
      horizons = program%shares(k)
      logarithm = 0
      growth = 0
      ! Squaring on to many horizons tells exponential growth from that of a chain of integrators.
      do while (horizons < many_horizons .and. any(power /= 0))
         power = matmul(power, power)
         growth = logarithm + log(max(maxval(abs(power)), tiny(growth)))
         logarithm = logarithm + growth
         power = power/max(maxval(abs(power)), tiny(growth))
         horizons = 2*horizons
      end do
      starts_unstable = growth > unstable_exponent*horizons/2
   end function starts_unstable

   !> Copy the table's chosen entries into the iterate, and leave its states.
   pure subroutine adopt_choices(program, table, attempt)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: table(:, :)
      type(attempt_t), intent(inout) :: attempt
      integer :: k

      associate (w => attempt%iterate%w, n => program%n, n_states => program%n_states)
         where (program%lower(:n_states, 1) < program%upper(:n_states, 1)) w(:n_states, 1) = table(:n_states, 1)
         do k = 1, size(w, 2)
            w(n_states + 1:n, k) = table(n_states + 1:, attempt%iterate%nodes(k)%interval)
         end do
      end associate
   end subroutine adopt_choices
end module dynowrap_first_iterate
