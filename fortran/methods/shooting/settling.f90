!> The optimiser's tolerance is relative to the size of the whole cost. That leaves undecided a small part of the cost,
!> an optimum far below the guess, and a cost that only falls for ever. Newton's step knows no sizes, so in those cases
!> the iterations go on until it stops moving.
module dynowrap_shooting_settling
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_attempt, only: attempt_t, falls_for_ever
   use dynowrap_status, only: status_max_iterations, status_ok, status_unbounded
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: is_undecided, settle, follow_runners

   real(wp), parameter :: small_part = 1.0e-4_wp   !! Of the cost's size. The tolerance leaves it under four digits.
   real(wp), parameter :: finest_part = 1.0e-16_wp !! A part that shrinks below this is zero.
   real(wp), parameter :: active = 1.0e-4_wp       !! An inequality within this share of its size rests on its limit.
   real(wp), parameter :: least_slack = 1.0e-13_wp !! Of a bound's value; a smaller one would be lost in rounding.
   real(wp), parameter :: narrowing = 100, long_step = 0.5_wp  !! Of the barrier, after a step of this length.
   real(wp), parameter :: at_rest = 1.0e-5_wp      !! A relative move, whose square is what remains.
   integer, parameter :: most_steps = 60, patience = 8  !! In all; and with the barrier as narrow as it need be.
   !> An unknown is on the run if it has outgrown its first size by this factor, and its last step added this share.
   real(wp), parameter :: outgrown = 1.5_wp, outward = 1.0e-2_wp
   !> It is followed from the first growth on, until the second, or until the cost's size has faded to this share.
   real(wp), parameter :: far_grown = 10, out_of_sight = 1.0e10_wp, vanished = 1.0e-20_wp
   real(wp), parameter :: downhill = 1.0e-3_wp     !! Of its terms: a slope that is no mere remainder of their sum.
contains
   !> For a converged attempt, whose program has the derivatives at its iterate.
   logical function is_undecided(self, program)
      type(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program

      associate (problem => self%optimiser%problem)
         is_undecided = self%keen
         if (is_undecided .or. problem%scales%costless) return
         is_undecided = least_part(problem, program) < small_part .or. any(on_the_run(self, program))
      end associate
   end function is_undecided

   !> `status_unbounded` if some unknown runs on downhill.
   recursive subroutine settle(self, program, monitor, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: goal, length
      integer :: step, waited

      length = 1
      waited = 0
      associate (problem => self%optimiser%problem)
         do step = 1, most_steps
            status = status_max_iterations
            if (self%optimiser%iterations >= self%settings%max_iterations) exit
            if (is_held_near_zero(problem, program)) then
               call problem%scales%forget_guess(program, problem%point, finest_part)
            end if
            goal = max(self%settings%tolerance*least_part(problem, program)*problem%scales%cost &
                       /max(program%constraints%n_inequalities, 1), narrowest_barrier(problem, program))
            if (problem%mu <= 2*goal .or. program%constraints%n_inequalities == 0) waited = waited + 1
            if (length >= long_step) problem%mu = max(problem%mu/narrowing, min(goal, problem%mu))
            call self%optimiser%step_on(program, monitor, length, status)
            if (status /= status_ok .or. length == 0) exit
            if (waited >= patience .and. .not. any(runs_downhill(self, program))) exit
            if (waited > 0 .and. length >= long_step .and. is_at_rest(self, program)) exit
         end do
         call program%store(problem, self%iterate)
         if (status /= status_ok .or. problem%scales%costless) return
         if (any(runs_downhill(self, program))) then
            status = status_unbounded
            self%detail = falls_for_ever
         end if
      end associate
   end subroutine settle

   !> The least share of the cost's size that matters: what some unknown controls, or the cost itself where limits
   !> decide it.
   pure real(wp) function least_part(problem, program) result(part)
      type(barrier_problem_t), intent(in) :: problem
      type(transcription_t), intent(in) :: program
      real(wp) :: slopes(program%n), terms(program%n), own
      integer :: i

      part = 1
      if (problem%scales%costless) return
      call weigh_entries(problem, program, slopes, terms)
      do i = program%n_states + 1, program%n
         own = terms(i)*problem%scales%w(i) &
               + sum(abs(program%derivatives(i, program%n_states + 1 + i, :)))*problem%scales%w(i)**2
         if (own > 0 .and. program%lower(i, 1) < program%upper(i, 1)) part = min(part, own/problem%scales%cost)
      end do
      if (is_held_near_zero(problem, program)) part = min(part, abs(problem%point%cost)/problem%scales%cost)
      part = max(part, finest_part)
   end function least_part

   !> Whether the cost is so small that the barrier of an active limit may account for much of it.
   pure logical function is_held_near_zero(problem, program) result(held)
      type(barrier_problem_t), intent(in) :: problem
      type(transcription_t), intent(in) :: program

      associate (last => program%constraints%n_inequalities)
         held = abs(problem%point%cost) < small_part*problem%scales%cost
         if (held) held = any(problem%point%slacks(:last) < active*problem%constraint_sizes(:last))
      end associate
   end function is_held_near_zero

   !> For each parameter and control: the Lagrangian's slope without its own bounds, and the size of that slope's terms.
   pure subroutine weigh_entries(problem, program, slopes, terms)
      type(barrier_problem_t), intent(in) :: problem
      type(transcription_t), intent(in) :: program
      real(wp), intent(out) :: slopes(:), terms(:)
      integer :: k, j, c

      slopes = 0
      terms = 0
      associate (n => program%n, first => program%n_states + 1, rows => program%constraints)
         do k = 1, program%nodes
            slopes(first:) = slopes(first:) + program%derivatives(first:n, first, k)
            terms(first:) = terms(first:) + abs(program%derivatives(first:n, first, k))
            do j = 1, merge(program%n_states, 0, k < program%nodes)
               slopes(first:) = slopes(first:) + problem%costates(j, k)*program%derivatives(first:n, j, k)
               terms(first:) = terms(first:) + abs(problem%costates(j, k)*program%derivatives(first:n, j, k))
            end do
         end do
         do c = rows%n_bounds + 1, rows%n
            do k = rows%first(c), rows%first(c + 1) - 1
               if (rows%columns(k) < first) cycle
               slopes(rows%columns(k)) = slopes(rows%columns(k)) - problem%multipliers(c)*rows%slopes(k)
               terms(rows%columns(k)) = terms(rows%columns(k)) + abs(problem%multipliers(c)*rows%slopes(k))
            end do
         end do
      end associate
   end subroutine weigh_entries

   pure real(wp) function narrowest_barrier(problem, program) result(mu)
      type(barrier_problem_t), intent(in) :: problem
      type(transcription_t), intent(in) :: program

      associate (last => program%constraints%n_bounds)
         mu = least_slack*max(maxval(problem%multipliers(:last)*abs(program%constraints%limits(:last))), 0.0_wp)
      end associate
   end function narrowest_barrier

   !> Whether the last step left every parameter and control in place; and in a keen attempt every state that has
   !> decayed, at its own size.
   pure logical function is_at_rest(self, program)
      type(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program
      real(wp) :: moves(program%ld, program%nodes)

      moves = abs(self%optimiser%last_step())
      associate (w => self%optimiser%problem%point%w, first => program%n_states + 1, n => program%n, &
                 last => program%nodes)
         is_at_rest = all(maxval(moves(first:n, :), 2) <= at_rest*maxval(abs(w(first:n, :)), 2))
         if (.not. (is_at_rest .and. self%keen)) return
         is_at_rest = all(moves(:first - 1, 2:) <= at_rest*max(abs(w(:first - 1, 2:)), abs(w(:first - 1, :last - 1))))
      end associate
   end function is_at_rest

   !> For each entry of w: whether it is an unknown that has grown, and is still growing, where no bound stops it.
   pure function on_the_run(self, program) result(runs)
      type(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program
      logical :: runs(program%n)
      real(wp) :: far(program%n), before(program%n)

      associate (problem => self%optimiser%problem)
         runs = has_grown_freely(problem, program, outgrown)
         if (.not. any(runs)) return
         far = farthest(problem%point%w(:program%n, :))
         associate (moves => self%optimiser%last_step())
            before = farthest(problem%point%w(:program%n, :) - moves(:program%n, :))
         end associate
      end associate
      runs = runs .and. abs(far) > (1 + outward)*abs(before)
   end function on_the_run

   !> Between iterations that have not converged. While an unknown runs downhill the sizes must follow the fading cost,
   !> or the iterations would drown in the barrier. `status_unbounded` once it is past any plausible optimum.
   pure subroutine follow_runners(self, program, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(in) :: program
      integer, intent(inout) :: status
      logical :: runs(program%n)

      associate (problem => self%optimiser%problem)
         if (problem%restoring .or. problem%scales%costless) return
         runs = has_grown_freely(problem, program, far_grown)
         if (any(runs)) runs = runs .and. runs_downhill(self, program)
         if (.not. any(runs)) return
         call problem%scales%forget_guess(program, problem%point, finest_part)
         if (problem%scales%cost > vanished*problem%scales%first_cost .and. &
             .not. any(runs .and. has_grown_freely(problem, program, out_of_sight))) return
      end associate
      status = status_unbounded
      self%detail = falls_for_ever
   end subroutine follow_runners

   pure function runs_downhill(self, program) result(runs)
      type(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program
      logical :: runs(program%n)
      real(wp) :: slopes(program%n), terms(program%n)

      runs = on_the_run(self, program)
      if (.not. any(runs)) return
      call weigh_entries(self%optimiser%problem, program, slopes, terms)
      runs = runs .and. slopes*farthest(self%optimiser%problem%point%w(:program%n, :)) < 0 &
             .and. abs(slopes) > downhill*terms
   end function runs_downhill

   !> For each entry of w: whether it is an unknown beyond so many times its first size, on a side with no bound.
   pure function has_grown_freely(problem, program, factor) result(grown)
      type(barrier_problem_t), intent(in) :: problem
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: factor
      logical :: grown(program%n)
      real(wp) :: far(program%n)
      integer :: i, last

      grown = .false.
      far = farthest(problem%point%w(:program%n, :))
      do i = program%n_states + 1, program%n
         if (abs(far(i)) <= factor*problem%scales%first_w(i)) cycle
         last = merge(1, size(program%lower, 2), i <= program%n_lasting)
         grown(i) = merge(maxval(program%upper(i, :last)), -minval(program%lower(i, :last)), far(i) > 0) == infinity
      end do
   end function has_grown_freely

   !> Of each row, the value of the largest magnitude.
   pure function farthest(w)
      real(wp), intent(in) :: w(:, :)
      real(wp) :: farthest(size(w, 1)), lowest(size(w, 1))

      lowest = minval(w, 2)
      farthest = maxval(w, 2)
      where (-lowest > farthest) farthest = lowest
   end function farthest
end module dynowrap_shooting_settling
