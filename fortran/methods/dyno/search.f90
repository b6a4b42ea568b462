!> The dyno engine: one local solve after another, until one passes every check.
module dynowrap_dyno_search
   use dynowrap_description, only: description_t, dynamics, outcome_t, start_t, no_objection
   use dynowrap_dyno_descent, only: descent_t
   use dynowrap_dyno_guesses, only: nudged, other_guesses, start_at, start_of
   use dynowrap_dyno_layout, only: layout_t, lengths_group
   use dynowrap_dyno_task, only: dyno_options_t
   use dynowrap_kinds, only: wp, infinity, is_finite, not_a_number
   use dynowrap_linear_algebra, only: general_eigenvalues
   use dynowrap_monitor, only: monitor_t
   use dynowrap_sites, only: on_path, site_t
   use dynowrap_dyno_sizes, only: point_at
   use dynowrap_status, only: status_ok, status_aborted, status_high_index, status_infeasible, status_max_iterations, &
                              status_stalled, status_unbounded, must_unwind
   use dynowrap_simulation, only: check_memory
   implicit none (type, external)
   private
   public :: solve_by_dyno

   real(wp), parameter :: unstable = 20  !! A growth past this logarithm is rarely mastered without lifting,
   integer, parameter :: briefly = 100   !! so the plain start then gets only so many iterations.
   integer, parameter :: most_lifted_values = 300  !! Each is an unknown and a constraint of the dense SQP.
   integer, parameter :: most_descents = 4, most_infeasible = 3  !! More of them seldom change the verdict.
   real(wp), parameter :: unmoved = 1e-6_wp    !! In y: no more than rounding in the SQP's steps adds up to.
   real(wp), parameter :: real_gain = 1e-7_wp  !! Of the cost's size: more than two solves of one optimum differ by.
   integer, parameter :: saddle_patience = 3   !! Times the iterations so far, since the way down starts flat.
   real(wp), parameter :: feasible = 1e-6_wp   !! Of the smallest row's size, for ranking failures only.
   real(wp), parameter :: clear_loss = 1e-3_wp !! Of the cost and its size: more than such a violation can buy.
   !> A group that ends so many times its first scale from zero may be running away, and is tried so much farther out.
   real(wp), parameter :: far_out = 8, farther = 4
   integer, parameter :: falls_for_ever = 4    !! The remark of `outcome_t%detail`, after those of the descent.
   !> Failures, the most useful first. The pieces of a lifted solve that failed do not join, so it counts only for
   !> the constraints that it names.
   integer, parameter :: rank_feasible = 0, rank_infeasible = 1, rank_point = 2, rank_lifted_conflict = 3, &
                         rank_no_point = 4, rank_lifted = 5, rank_none = 6

   type :: search_t
      type(description_t), pointer :: description => null()
      class(monitor_t), pointer :: monitor => null()
      type(dyno_options_t) :: options
      type(site_t), allocatable :: first_sites(:)
      type(descent_t), allocatable :: descent  !! The latest.
      type(outcome_t) :: best
      type(site_t), allocatable :: best_sites(:)
      type(layout_t) :: best_layout
      real(wp), allocatable :: best_values(:), best_reach(:)  !! Of its unknowns, and those over their first scales.
      integer :: rank = rank_none
      real(wp) :: merit = infinity             !! Decides within a rank.
      integer :: iterations = 0, descents = 0, infeasible = 0
      logical :: finished = .false.
   end type search_t
contains
   !> From the user's guess; then with the horizon cut into pieces, which tames instability; then from other guesses.
   recursive subroutine solve_by_dyno(description, start, options, sites, monitor, outcome)
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(dyno_options_t), intent(in) :: options
      type(site_t), allocatable, intent(inout) :: sites(:)  !! Of paths: those of an earlier solve, then of this one.
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: outcome
      type(search_t), target :: search
      type(layout_t) :: plain
      real(wp), allocatable :: guesses(:, :)
      real(wp) :: growth
      integer :: every, k

      call check_memory(start, outcome)
      if (outcome%status /= status_ok) return
      search%description => description
      search%monitor => monitor
      search%options = options
      search%first_sites = sites
      call pose(search, start, 0)
      plain = search%descent%layout
      every = ceiling(real(size(start%lengths), wp)*description%n_states/most_lifted_values)
      if (every >= size(start%lengths) .or. size(plain%unknowns) == 0) every = 0
      growth = 0
      if (every > 0) call estimate_growth(search%descent, growth)
      if (every > 0 .and. size(start%course, 2) > 0) then  ! Only pieces can follow a guess of the states.
         call pose(search, start, every)
         call attempt(search, options%max_iterations_per_start)
         if (.not. search%finished) call pose(search, start, 0)
      end if
      if (.not. search%finished) then
         call attempt(search, merge(briefly, options%max_iterations_per_start, growth > unstable))
      end if
      if (.not. search%finished .and. every > 0 .and. size(start%course, 2) == 0) then
         call pose(search, start, every)
         call attempt(search, options%max_iterations_per_start)
      end if
      if (.not. search%finished) then
         guesses = other_guesses(plain)
         do k = 1, size(guesses, 2)
            call pose(search, start_at(plain%plan_with(guesses(:, k)), start), 0)
            call attempt(search, options%max_iterations_per_start)
            if (search%finished) exit
         end do
      end if
      if (search%best%status == status_ok .and. size(start%states, 2) == 0) call leave_saddle(search)
      if (search%best%status == status_ok .or. (search%best%status == status_stalled .and. &
                                                search%rank == rank_feasible)) call follow_runaway(search, start)
      outcome = search%best
      outcome%iterations = search%iterations
      sites = pack(search%best_sites, search%best_sites%kind == on_path)
   end subroutine solve_by_dyno

   recursive subroutine pose(self, start, lift_every)
      type(search_t), target, intent(inout) :: self
      type(start_t), intent(in) :: start
      integer, intent(in) :: lift_every

      if (allocated(self%descent)) deallocate (self%descent)
      allocate (self%descent)
      call self%descent%pose(self%description, start, self%options, lift_every, self%first_sites, self%monitor)
   end subroutine pose

   !> The logarithm of how much the dynamics, linearised at the start, magnify an error over the horizon.
   recursive subroutine estimate_growth(descent, growth)
      type(descent_t), intent(inout) :: descent
      real(wp), intent(inout) :: growth
      real(wp), allocatable :: matrix(:, :)
      complex(wp) :: rates(descent%problem%n_states)
      integer :: status

      if (descent%problem%n_algebraic > 0) return
      associate (start => descent%start)
         call descent%linearise(dynamics, point_at(descent%problem%description, descent%guess, 1, start%grid(1), &
                                                   start%x0%guess), matrix)
         call general_eigenvalues(matrix(:, 2:1 + size(rates)), rates, status)
         if (status /= status_ok) return
         growth = sum(start%lengths)*maxval(real(rates))
         if (descent%problem%discrete) growth = size(start%lengths)*log(maxval(abs(rates)))
      end associate
   end subroutine estimate_growth

   recursive subroutine descend(self, patience, outcome)
      type(search_t), target, intent(inout) :: self
      integer, intent(in) :: patience
      type(outcome_t), intent(out) :: outcome

      call self%descent%run(self%iterations, self%iterations + min(self%options%max_iterations - self%iterations, &
                                                                   patience), outcome)
   end subroutine descend

   subroutine keep(self, outcome)
      type(search_t), intent(inout) :: self
      type(outcome_t), intent(in) :: outcome

      self%best = outcome
      self%best_sites = self%descent%problem%sites
      self%best_layout = self%descent%layout
      self%best_values = self%descent%layout%values_in(self%descent%plan)
      self%best_reach = 0*self%best_values
      if (allocated(self%descent%first_scales)) self%best_reach = abs(self%best_values)/self%descent%first_scales
   end subroutine keep

   !> Run the descent that was posed, keep the most useful outcome, and decide whether to go on.
   recursive subroutine attempt(self, patience)
      type(search_t), target, intent(inout) :: self
      integer, intent(in) :: patience
      type(outcome_t) :: outcome

      call descend(self, patience, outcome)
      if (is_outdone(self, outcome)) then  ! So go on from that point. Its failure stands if this does no better.
         call pose(self, start_of(self%best, self%descent%start), 0)
         call descend(self, patience, outcome)
         self%finished = is_outdone(self, outcome)
         if (self%finished) return
         self%descents = most_descents - 1
      end if
      self%finished = any(outcome%status == [status_ok, status_unbounded, status_high_index, status_aborted]) &
                      .or. self%descent%is_conclusive
      if (self%finished) call keep(self, outcome)
      if (self%finished) return
      call rank_failure(self, outcome)
      self%finished = must_unwind(outcome%status) .or. &
                      (outcome%status == status_max_iterations .and. self%iterations >= self%options%max_iterations)
      if (self%finished) then
         if (.not. is_finite(self%best%cost)) call keep(self, outcome)
         self%best%status = outcome%status
         self%best%detail = 0
         self%best%failed_at = not_a_number
         if (allocated(self%best%not_finite_at)) deallocate (self%best%not_finite_at)
      else if (self%descent%began) then
         self%descents = self%descents + 1
         if (outcome%status == status_infeasible) self%infeasible = self%infeasible + 1
         self%finished = self%descents == most_descents .or. self%infeasible == most_infeasible
      end if
   end subroutine attempt

   !> Whether a success is worse than a feasible point of an earlier descent.
   pure logical function is_outdone(self, outcome)
      type(search_t), intent(in) :: self
      type(outcome_t), intent(in) :: outcome

      is_outdone = outcome%status == status_ok .and. self%rank == rank_feasible &
            .and. self%best%objection == no_objection
      if (is_outdone) is_outdone = outcome%cost - self%merit > clear_loss*(abs(self%merit) + self%descent%sizes%cost)
   end function is_outdone

   subroutine rank_failure(self, outcome)
      type(search_t), intent(inout) :: self
      type(outcome_t), intent(in) :: outcome
      real(wp) :: sizes(0:self%descent%problem%n_constraints), merit
      integer :: rank

      sizes = self%descent%row_sizes()
      merit = outcome%violation
      rank = merge(rank_infeasible, rank_point, outcome%status == status_infeasible)
      if (.not. is_finite(outcome%cost + outcome%violation)) then
         rank = rank_no_point
         merit = 0
      else if (outcome%violation <= feasible*minval(sizes(1:))) then
         rank = rank_feasible
         merit = outcome%cost
      else if (any(self%descent%problem%lifted)) then
         rank = rank_lifted
         if (allocated(outcome%conflict)) rank = merge(rank_lifted_conflict, rank, any(outcome%conflict))
      end if
      if (rank > self%rank .or. (rank == self%rank .and. merit >= self%merit)) return
      self%rank = rank
      self%merit = merit
      call keep(self, outcome)
   end subroutine rank_failure

   !> Symmetry, a kink or a flat point keeps unknowns at a guess of zero whether or not that is a minimum. So try moving
   !> those that are still at their guess, though no bound is seen to hold them: one way, and then the other.
   recursive subroutine leave_saddle(self)
      type(search_t), target, intent(inout) :: self
      real(wp), dimension(size(self%descent%layout%unknowns)) :: y, values, move
      logical :: still(size(y)), is_lower
      type(outcome_t) :: second
      type(start_t) :: starts(2)
      integer :: k

      if (self%description%running_cost == 0 .and. self%description%final_cost == 0) return
      if (size(y) == 0) return
      associate (layout => self%descent%layout, bounds => self%descent%variables)
         y = layout%y_of(self%descent%plan)
         still = abs(y - layout%y_of(layout%guess)) <= unmoved
         if (.not. all(still)) still = still .and. bounds%lower < y .and. y < bounds%upper
         values = layout%values_in(self%descent%plan)
         move = merge(nudged(layout%unknowns, values) - values, 0.0_wp, still)
         if (all(move == 0)) return
         starts(1) = start_at(layout%plan_with(values + move), self%descent%start)
         starts(2) = start_at(layout%plan_with(values - move), self%descent%start)
         if (all(layout%values_in(layout%plan_with(values - move)) == values)) move = 0
      end associate
      self%first_sites = pack(self%best_sites, self%best_sites%kind == on_path)
      do k = 1, merge(2, 1, any(move /= 0))
         if (self%iterations >= self%options%max_iterations) return
         call pose(self, starts(k), 0)
         call descend(self, 2*briefly + saddle_patience*min(self%iterations, 10**8), second)
         if (second%status == status_ok .and. self%best%cost - second%cost <= real_gain*self%descent%sizes%cost) cycle
         is_lower = second%violation <= self%best%violation .and. &
                    self%best%cost - second%cost > clear_loss*(abs(self%best%cost) + self%descent%sizes%cost)
         if (is_lower .or. any(second%status == [status_ok, status_unbounded, status_aborted])) call keep(self, second)
         if (must_unwind(second%status)) self%best%status = second%status  ! The doubt remains.
         if (second%status == status_ok .or. self%best%status /= status_ok) return
      end do
   end subroutine leave_saddle

   !> A cost that only falls for ever turns too flat to follow, and looks like a minimum. So hold the group that went
   !> farthest with no bound ahead still farther out, twice, and see whether the cost ever rises.
   recursive subroutine follow_runaway(self, start)
      type(search_t), target, intent(inout) :: self
      type(start_t), intent(in) :: start
      real(wp), allocatable :: reach(:), values(:)
      type(outcome_t) :: trials(2)
      integer :: group, k

      if (self%description%running_cost == 0 .and. self%description%final_cost == 0) return
      associate (it => self%best_layout%unknowns)
         reach = merge(self%best_reach, 0.0_wp, .not. is_finite(2*merge(it%upper, it%lower, self%best_values > 0)) &
                       .and. it%group > 0)
         where (it%group == lengths_group .and. is_finite(2*self%description%grid%tf_upper)) reach = 0
         if (.not. any(reach >= far_out)) return
         group = it(maxloc(reach, 1))%group
         values = self%best_values
         do k = 1, size(trials)
            where (it%group == group) values = farther*values
            call descend_holding(self, start_at(self%best_layout%plan_with(values), start), group, trials(k))
            if (must_unwind(trials(k)%status)) self%best%status = trials(k)%status
            if (trials(k)%status /= status_ok .or. .not. trials(1)%cost < self%best%cost) return
         end do
      end associate
      if (trials(2)%cost - trials(1)%cost < (self%best%cost - trials(1)%cost)/farther**2) then
         self%best%status = status_unbounded
         self%best%detail = falls_for_ever
      else  ! The minimum lies farther out.
         call pose(self, start_of(trials(1), start), 0)
         call descend(self, self%options%max_iterations_per_start, trials(2))
         if (trials(2)%status == status_ok .and. trials(2)%cost < self%best%cost) call keep(self, trials(2))
         if (must_unwind(trials(2)%status)) self%best%status = trials(2)%status
      end if
   end subroutine follow_runaway

   recursive subroutine descend_holding(self, start, group, outcome)
      type(search_t), target, intent(inout) :: self
      type(start_t), intent(in) :: start
      integer, intent(in) :: group
      type(outcome_t), intent(out) :: outcome
      type(start_t) :: warm

      warm = start
      warm%states = self%best%states  ! So the other unknowns take their scales from their values.
      call pose(self, warm, 0)
      call self%descent%layout%hold(group)
      call descend(self, 2*briefly, outcome)
   end subroutine descend_holding
end module dynowrap_dyno_search
