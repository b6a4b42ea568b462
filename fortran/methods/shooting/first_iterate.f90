!> The first iterate of an attempt: its states, its scales, and its distance from the bounds.
module dynowrap_first_iterate
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_interior_point, only: first_gap
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_attempt, only: attempt_t
   use dynowrap_shooting_simulation, only: choose_scheme, failure_t, probe_not_finite, simulate, state_floor
   use dynowrap_status, only: status_integration_failed, status_not_finite, status_ok, status_too_large
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: begin, starts_unstable

   !> Where the first states come from, in the order of trying.
   integer, parameter, public :: from_earlier_solve = 1, from_given_states = 2, from_simulation = 3, &
                                 from_initial_state = 4, from_moved_guess = 5

   real(wp), parameter :: guess_rtol = 1.0e-4_wp  !! The iterations move the states, so a finer first mesh is wasted.
   real(wp), parameter :: cold_push = 1.0e-2_wp   !! Off a bound, by size and range: Waechter and Biegler's kappa_1, 2.
   !> Given states are near a solution but come without multipliers: the barrier starts so many times narrower, and the
   !> push is so many times that of a warm start with this barrier.
   real(wp), parameter :: given_narrowing = 100, given_push = 10
   real(wp), parameter :: least_push = 1.0e-13_wp  !! Of an entry; less would be lost in rounding.
   real(wp), parameter :: nudge = 0.1_wp           !! Of an entry: off a singular guess, yet still the user's scale.
   real(wp), parameter :: iterating_floor = 1.0e-3_wp  !! Of a state's size, for the stage equations; as in a review.
   !> If half the states grow this much more in the second half of the horizon, they run away and are a poor guess.
   real(wp), parameter :: runaway_growth = 1.0e3_wp
   real(wp), parameter :: unstable_exponent = 5    !! A plant that grows by exp(5), 150, over the horizon falls away.
   real(wp), parameter :: as_good_as_infinite = 1.0e15_wp  !! Such a bound stands for none, and tells no size.

   type, public :: guess_t
      real(wp), allocatable :: table(:, :)    !! (n, intervals + 1) w at each grid point.
      real(wp), allocatable :: sizes(:)       !! (n) Where known, else zero.
      real(wp), allocatable :: earlier(:, :)  !! A packed iterate, or no columns.
      logical :: has_states = .false., stiff = .false.
      integer :: shift = 0
   contains
      procedure :: move
   end type guess_t
contains
   !> Add a change to the table, and its interpolation to the states of the earlier iterate.
   pure subroutine move(self, change, n_ode)
      class(guess_t), intent(inout) :: self
      real(wp), intent(in) :: change(:, :)
      integer, intent(in) :: n_ode
      integer :: k, left

      self%table = self%table + change
      do k = 1, size(self%earlier, 2)
         left = nint(self%earlier(1, k))
         associate (fraction => self%earlier(2, k), states => self%earlier(4:3 + n_ode, k))
            states = states + (1 - fraction)*change(:n_ode, left) + fraction*change(:n_ode, left + 1)
         end associate
      end do
   end subroutine move

   !> Leave the attempt ready to converge.
   subroutine begin(attempt, program, guess, source, monitor, failure, status)
      type(attempt_t), intent(inout) :: attempt
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      integer, intent(in) :: source
      class(monitor_t), intent(inout) :: monitor
      type(failure_t), intent(inout) :: failure
      integer, intent(out) :: status
      real(wp) :: table(program%n, size(guess%table, 2)), margins(program%n), gap
      logical :: warm, moved_far

      warm = source == from_earlier_solve
      table = guess%table
      if (source == from_moved_guess) call move_guess(program, table)
      if (source >= from_initial_state) then
         table(:program%steps%shape%n_ode, :) = spread(table(:program%steps%shape%n_ode, 1), 2, size(table, 2))
      end if
      call make_iterate(attempt, program, guess, table, source, monitor, failure, status)
      if (status /= status_ok) return
      associate (problem => attempt%optimiser%problem)
         call program%differentiate(1.0_wp, problem%costates, problem%multipliers)
         call problem%scales%infer(program, problem%point, guess%sizes, bound_sizes(program), &
                                   attempt%settings%tolerance, warm)
         gap = merge(first_gap/given_narrowing, first_gap, source == from_given_states)
         if (warm) gap = warm_gap(program, problem, attempt%settings%tolerance)
         call problem%set_gap(program, gap)
         margins = cold_push*gap/first_gap*problem%scales%w
         if (source == from_given_states) margins = given_push*margins
      end associate
      attempt%has_proven_mesh = warm
      call push_inside(program, margins, table, moved_far)
      if (moved_far .and. source == from_simulation) then
         call make_iterate(attempt, program, guess, table, source, monitor, failure, status)
      else if (moved_far) then
         call adopt_choices(program, table, attempt)
         call attempt%load(program, status)
      end if
      if (status /= status_ok) return
      program%steps%floor = iterating_floor*attempt%optimiser%problem%scales%w(:size(program%steps%floor))
      call attempt%optimiser%resume(program, .not. moved_far, status)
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
   subroutine make_iterate(attempt, program, guess, table, source, monitor, failure, status)
      type(attempt_t), intent(inout) :: attempt
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      real(wp), intent(in) :: table(:, :)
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
            call simulate(program, iterate, max(guess_rtol, attempt%settings%rtol), source /= from_simulation, &
                          monitor, failure, status)
            if (status /= status_ok) return
            if (source == from_simulation .and. &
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

   pure function bound_sizes(program) result(sizes)
      type(transcription_t), intent(in) :: program
      real(wp) :: sizes(program%n), limits(2)
      integer :: i

      do i = 1, program%n
         limits = abs([program%lower(i, 1), program%upper(i, 1)])
         sizes(i) = maxval(merge(limits, 0.0_wp, limits < as_good_as_infinite &
                                 .and. program%lower(i, 1) < program%upper(i, 1)))
      end do
   end function bound_sizes

   !> Keep every free entry of the table its margin, or a share of its range, from its bounds.
   pure subroutine push_inside(program, margins, table, moved)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: margins(:)
      real(wp), intent(inout) :: table(:, :)
      logical, intent(out) :: moved
      real(wp) :: margin, inside
      integer :: interval, i

      moved = .false.
      do interval = 1, size(program%lower, 2)
         do i = merge(1, program%n_lasting + 1, interval == 1), program%n
            associate (lower => program%lower(i, interval), upper => program%upper(i, interval))
               if (lower == upper) cycle
               margin = min(max(margins(i), least_push*abs(table(i, interval))), cold_push*(upper - lower))
               inside = min(max(table(i, interval), lower + margin), upper - margin)
            end associate
            moved = moved .or. inside /= table(i, interval)
            table(i, interval) = inside
            if (i > program%n_states .and. i <= program%n_lasting) table(i, :) = inside
         end do
      end do
   end subroutine push_inside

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

   !> Move the free entries off a guess at which the model is singular or nothing has any effect.
   pure subroutine move_guess(program, table)
      type(transcription_t), intent(in) :: program
      real(wp), intent(inout) :: table(:, :)
      real(wp) :: sizes(program%n)
      integer :: interval, i
      logical :: moved

      sizes = max(maxval(abs(table), 2), bound_sizes(program))
      where (sizes == 0) sizes = 1
      do interval = 1, size(program%lower, 2)
         do i = merge(1, program%n_lasting + 1, interval == 1), program%n
            if (program%lower(i, interval) == program%upper(i, interval)) cycle
            table(i, interval) = table(i, interval) &
                                 + nudge*merge(sizes(i), table(i, interval), table(i, interval) == 0)
         end do
      end do
      call push_inside(program, cold_push*sizes, table, moved)
   end subroutine move_guess
end module dynowrap_first_iterate
