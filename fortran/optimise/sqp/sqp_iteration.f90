!> The state of an SQP run and the parts of one iteration: step, line search and update.
module dynowrap_sqp_iteration
   use dynowrap_column_operations, only: largest
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_nonlinear_program, only: nonlinear_program_t, sqp_options_t, sqp_result_t
   use dynowrap_quasi_newton, only: quasi_newton_t
   use dynowrap_section_search, only: section_t, narrow, next_point
   use dynowrap_sqp_merit, only: merit_t, new_merit
   use dynowrap_sqp_point, only: point_t, step_t
   use dynowrap_sqp_scales, only: scales_t
   use dynowrap_sqp_subproblem, only: subproblem_t
   use dynowrap_status, only: status_ok, status_stalled, must_unwind
   use dynowrap_store, only: store_t
   implicit none (type, external)
   private

   real(wp), parameter :: golden_ratio = 0.6180339887498949_wp
   integer, parameter :: exact_evaluations = 16  !! They leave less than a thousandth of the step in doubt.
   real(wp), parameter :: exact_above_noise = 1.0e6_wp  !! The gain, in noises, that resolves such a thousandth.

   !> A line search in progress. If the problem stops an evaluation, the search can be taken up again from there.
   type :: search_t
      integer :: attempt = 0  !! 0 between searches.
      real(wp) :: base = 0, slope = 0, noise = 0  !! Of the merit function, at the start of the step.
      type(section_t) :: section
   end type search_t

   type, public :: sqp_run_t
      class(nonlinear_program_t), pointer :: problem => null()
      class(monitor_t), pointer :: monitor => null()
      type(sqp_options_t), pointer :: options => null()
      type(sqp_result_t), pointer :: outcome => null()  !! Holds the counts and the best point so far.
      type(point_t), allocatable :: here, trial
      type(step_t) :: step
      real(wp), allocatable :: bend(:)   !! The line search follows x + length direction + length^2 bend.
      type(search_t) :: search
      type(quasi_newton_t) :: hessian
      type(subproblem_t) :: subproblem
      type(scales_t) :: scales
      class(merit_t), allocatable :: merit
      real(wp) :: length = 0             !! The fraction of the last step that was taken.
      !> The least curvature that the rejected trial points of the last line search showed, in the unknowns' sizes.
      real(wp) :: probed_curvature = 0
      real(wp) :: violation_cap = 0      !! Beyond it a falling cost could outrun every penalty.
      logical :: guessed_scale = .false. !! Whether the first measured curvature should replace the Hessian's start.
      logical :: best_is_feasible = .false.
   contains
      procedure :: make_room
      procedure :: start
      procedure :: move_to
      procedure :: restart
      procedure :: find_step
      procedure :: search_line
      procedure :: record
      procedure :: carry_iteration
   end type sqp_run_t
contains
   subroutine make_room(self, guess, status)
      class(sqp_run_t), intent(inout) :: self
      real(wp), intent(in) :: guess(:)
      integer, intent(out) :: status
      real(wp) :: zeros(self%problem%n_constraints)

      zeros = 0
      allocate (self%here, self%trial)
      call self%here%create(self%problem, status)
      if (status == status_ok) call self%trial%create(self%problem, status)
      if (status == status_ok) call self%hessian%create(size(guess), status)
      if (status /= status_ok) return
      self%step = step_t(direction=0*guess, multipliers=zeros, bound_multipliers=0*guess)
      self%scales = scales_t(tolerance=self%options%tolerance, noise=self%options%noise, slopes=zeros, allowed=zeros, &
                             uncertain=zeros, least_variation=self%options%variation, &
                             widths=self%problem%upper - self%problem%lower)
      self%subproblem%method = self%options%method
   end subroutine make_room

   recursive subroutine start(self, guess, status)
      class(sqp_run_t), intent(inout) :: self
      real(wp), intent(in) :: guess(:)
      integer, intent(out) :: status

      call self%move_to(guess, status)
      if (status /= status_ok) then
         call self%record(always=.true.)
         return
      end if
      self%step%bound_multipliers = self%here%gradient
      call self%restart()
      call self%record(always=.true.)
      if (.not. allocated(self%options%hessian)) return
      call self%hessian%adopt(self%options%hessian)
      self%guessed_scale = .false.
   end subroutine start

   !> Evaluate x in full and go on from there.
   recursive subroutine move_to(self, x, status)
      class(sqp_run_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      integer, intent(out) :: status

      call self%trial%evaluate(self%problem, x, self%outcome%n_values, status)
      if (status == status_ok) call self%trial%differentiate(self%problem, self%outcome%n_gradients, status)
      if (status == status_ok .or. self%outcome%n_values <= 1) call exchange_points(self)
      if (status == status_ok) call self%scales%observe(self%here)
   end subroutine move_to

   subroutine exchange_points(self)
      type(sqp_run_t), intent(inout) :: self
      type(point_t), allocatable :: old

      call move_alloc(self%here, old)
      call move_alloc(self%trial, self%here)
      call move_alloc(old, self%trial)
   end subroutine exchange_points

   !> Forget curvature and penalties. The Hessian is the identity unless that gives a step of quite the wrong size.
   subroutine restart(self)
      class(sqp_run_t), intent(inout) :: self
      real(wp) :: slope, reach, curvature

      associate (g => self%here%gradient, x => self%here%x)
         slope = largest(pack(g, (g > 0 .and. x > self%problem%lower) .or. (g < 0 .and. x < self%problem%upper)))
      end associate
      reach = largest(self%scales%sizes)
      curvature = 1
      if (slope > 0 .and. slope < 0.01_wp*reach) curvature = max(slope/(0.01_wp*reach), 1.0e-200_wp)
      ! The line search soon mends a Hessian that is too small, but long steps can stray far from the constraints.
      if (slope > merge(1.0e4_wp, 1.0e8_wp, self%problem%n_constraints > 0)*max(reach, 1.0_wp)) then
         curvature = slope/max(reach, 1.0_wp)
      end if
      self%guessed_scale = curvature /= 1
      call self%hessian%reset(spread(curvature, 1, self%hessian%n))
      call new_merit(self%options%method, self%problem%n_constraints, self%merit)
      self%violation_cap = 1.0e4_wp*max(1.0_wp, largest(self%here%violations()), largest(self%scales%slopes))
   end subroutine restart

   recursive subroutine find_step(self, status)
      class(sqp_run_t), intent(inout) :: self
      integer, intent(out) :: status

      if (.not. self%hessian%is_sound()) call self%restart()
      self%probed_curvature = 0
      call bound_subproblem(self)
      self%subproblem%relaxation_weight = 1.0e4_wp*max(largest(self%here%gradient*self%scales%sizes), &
                                                     self%hessian%factor(1, 1)**2*largest(self%scales%sizes)**2, &
                                                     sqrt(tiny(1.0_wp)))
      call self%subproblem%solve(self%here, self%hessian, self%monitor, self%step, status)
   end subroutine find_step

   subroutine bound_subproblem(self)
      class(sqp_run_t), intent(inout) :: self

      self%subproblem%lower = self%problem%lower - self%here%x
      self%subproblem%upper = self%problem%upper - self%here%x
      self%subproblem%margins = self%scales%allowed/10
   end subroutine bound_subproblem

   !> Backtrack along the step until the merit function falls enough, then move there and update the Hessian.
   recursive subroutine search_line(self, status)
      class(sqp_run_t), intent(inout) :: self
      integer, intent(out) :: status  !! On failure, `status_stalled` or what the last evaluation failed with.
      real(wp) :: shrink
      integer :: failure

      associate (search => self%search)
         if (search%attempt == 0) call open_search(self)
         call minimise_along(self, status)
         if (must_unwind(status)) return
         failure = status_stalled
         do while (search%attempt <= self%options%max_line_search)
            if (.not. search%slope <= search%noise .or. all(trial_point(self) == self%here%x)) exit
            call try_length(self, shrink, status)
            if (search%attempt == 0) return
            failure = merge(status_stalled, status, status == status_ok)
            if (.not. must_unwind(status)) call self%monitor%poll(status)
            if (must_unwind(status)) return
            self%length = shrink*self%length
            search%attempt = search%attempt + 1
            if (failure == status_stalled .and. -self%length*search%slope <= search%noise/10) exit
         end do
         search%attempt = 0
      end associate
      self%length = 0
      status = failure
   end subroutine search_line

   subroutine open_search(self)
      type(sqp_run_t), intent(inout) :: self

      associate (search => self%search)
         search = search_t(attempt=1)
         call self%merit%aim(self%here, self%step, self%length, search%slope)
         search%base = self%merit%value(self%here, 0.0_wp)
         search%noise = self%scales%cost_noise(self%here, self%step%multipliers)
         self%length = min(1.0_wp, 10*max(1.0_wp, largest(self%here%x))/max(largest(self%step%direction), tiny(1.0_wp)))
         self%bend = 0*self%step%direction
         if (self%options%exact_search .and. -self%length*search%slope > exact_above_noise*search%noise) then
            search%section%upper = self%length
         end if
      end associate
   end subroutine open_search

   !> A golden section search, if one was opened, for the length from which backtracking starts.
   recursive subroutine minimise_along(self, status)
      type(sqp_run_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp) :: longest, merit

      status = status_ok
      longest = self%length
      associate (section => self%search%section)
         do while (section%upper > 0 .and. section%evaluations < exact_evaluations)
            self%length = next_point(section, golden_ratio, mirror=.false.)
            call self%trial%evaluate(self%problem, trial_point(self), self%outcome%n_values, status)
            merit = infinity
            if (status == status_ok) merit = self%merit%value(self%trial, self%length)
            if (.not. must_unwind(status)) call narrow(section, self%length, merit)
            ! The whole step stands if the minimum lies at its end, which keeps the convergence fast.
            self%length = longest
            if (section%evaluations == exact_evaluations .and. section%upper < longest) self%length = section%best
            if (must_unwind(status)) return
         end do
      end associate
   end subroutine minimise_along

   !> End the search at the present length if the merit function falls enough there; otherwise say how to shrink it.
   recursive subroutine try_length(self, shrink, status)
      type(sqp_run_t), intent(inout) :: self
      real(wp), intent(out) :: shrink
      integer, intent(out) :: status
      real(wp) :: rise

      associate (attempt => self%search%attempt, slope => self%search%slope)
         call self%trial%evaluate(self%problem, trial_point(self), self%outcome%n_values, status)
         shrink = merge(0.5_wp, 0.1_wp, attempt <= 3)
         if (status /= status_ok) return
         rise = self%merit%value(self%trial, self%length) - self%search%base
         if (largest(self%trial%violations()) > self%violation_cap .or. .not. is_finite(rise)) then
            shrink = 0.1_wp
         else if (rise <= 0.1_wp*self%length*slope + merge(self%search%noise, 0.0_wp, attempt == 1)) then
            call self%trial%differentiate(self%problem, self%outcome%n_gradients, status)
            if (status == status_ok) call accept_trial(self)
            if (status == status_ok) attempt = 0
         else
            shrink = min(0.5_wp, max(0.1_wp, self%length*slope/(2*(self%length*slope - rise))))
            call probe(self, rise - self%length*slope)
            if (attempt <= 2 .and. all(self%bend == 0)) call bend_along_constraints(self, (slope), shrink, status)
         end if
      end associate
   end subroutine try_length

   !> The second-order correction. A straight step leaves a curved constraint, and is then cut however good it is.
   recursive subroutine bend_along_constraints(self, slope, shrink, status)
      type(sqp_run_t), intent(inout) :: self
      real(wp), intent(in) :: slope
      real(wp), intent(inout) :: shrink  !! Becomes one if the same length deserves another try.
      integer, intent(out) :: status
      type(step_t) :: corrected
      real(wp), dimension(size(self%here%constraints)) :: values, excess

      status = status_ok
      if (self%step%relaxation > 0 .or. sum(self%trial%violations()) <= sum(self%here%violations())) return
      values = self%here%constraints
      excess = self%trial%constraints - values - self%length*matmul(self%step%direction, self%here%normals)
      corrected = self%step
      self%here%constraints = values + excess
      call self%subproblem%solve(self%here, self%hessian, self%monitor, corrected, status)
      self%here%constraints = values
      if (status == status_ok .and. corrected%relaxation == 0) then
         corrected%direction = corrected%direction - self%step%direction
         if (norm2(corrected%direction) > self%length*norm2(self%step%direction)/2) return
         self%bend = corrected%direction/self%length**2
         if (self%trial%cost - self%here%cost - dot_product(self%step%multipliers, excess) &
             <= 0.1_wp*self%length*slope) shrink = 1
      end if
      if (.not. must_unwind(status)) status = status_ok
   end subroutine bend_along_constraints

   !> A wrong gradient makes short steps look curved, and steep walls long ones; hence the least value counts.
   subroutine probe(self, excess)
      type(sqp_run_t), intent(inout) :: self
      real(wp), intent(in) :: excess  !! Over the linear prediction.
      real(wp) :: curvature

      curvature = 2*excess/sum(((self%trial%x - self%here%x)/max(self%scales%sizes, tiny(excess)))**2)
      if (self%probed_curvature == 0 .or. curvature < self%probed_curvature) self%probed_curvature = curvature
   end subroutine probe

   !> A full step to a bound lands on it exactly.
   pure function trial_point(self) result(x)
      type(sqp_run_t), intent(in) :: self
      real(wp) :: x(size(self%here%x)), move(size(x))

      move = self%length*(self%step%direction + self%length*self%bend)
      x = self%here%x + move
      where (move == self%subproblem%lower) x = self%problem%lower
      where (move == self%subproblem%upper) x = self%problem%upper
   end function trial_point

   subroutine accept_trial(self)
      type(sqp_run_t), intent(inout) :: self
      real(wp), dimension(size(self%here%x)) :: move, change
      real(wp) :: curvature
      logical :: far_fetched

      move = self%trial%x - self%here%x
      change = self%trial%lagrangian_gradient(self%step%multipliers) &
               - self%here%lagrangian_gradient(self%step%multipliers)
      where (self%scales%widths == 0) change = 0
      far_fetched = largest(self%step%direction) > 1.0e4_wp*max(1.0_wp, self%scales%extent) &
                    .and. .not. self%scales%feasible(self%here, within_noise=.true.)
      call exchange_points(self)
      call self%scales%observe(self%here)
      if (self%step%relaxation > 0.9_wp .or. far_fetched) then
         ! The linearisation was all but inconsistent, so its multipliers say nothing about the problem.
         call new_merit(self%options%method, self%problem%n_constraints, self%merit)
         return
      end if
      if (self%hessian%updates == 0) then
         curvature = dot_product(move, change)/max(sum(move**2), tiny(curvature))
         ! A start close to the solution has a small gradient, but its curvature shows the size of the cost.
         if (self%guessed_scale .and. is_finite(curvature) .and. curvature > 0) then
            self%scales%variation = max(self%scales%variation, curvature*minval(self%scales%sizes, move /= 0)**2)
            call self%hessian%reset(spread(curvature, 1, size(move)))
         end if
      end if
      call self%hessian%update(move, change, full=self%length == 1)
   end subroutine accept_trial

   !> Keep the present point as the outcome if it is the best: feasible with least cost, or else least infeasible.
   subroutine record(self, always)
      class(sqp_run_t), intent(inout) :: self
      logical, intent(in) :: always
      logical :: feasible, better

      associate (outcome => self%outcome, here => self%here)
         feasible = self%scales%feasible(here, within_noise=.true.)
         if (self%best_is_feasible) then
            better = feasible .and. here%cost <= outcome%cost
         else
            better = feasible .or. largest(here%violations()) <= outcome%violation
         end if
         if (.not. (better .or. always)) return
         self%best_is_feasible = feasible
         outcome%x = here%x
         outcome%cost = here%cost
         outcome%gradient = here%gradient
         outcome%constraints = here%constraints
         outcome%violation = largest(here%violations())
         if (.not. all(is_finite(here%constraints))) outcome%violation = sum(abs(here%constraints))
         outcome%multipliers = self%step%multipliers
         outcome%bound_multipliers = self%step%bound_multipliers
         outcome%stationarity = largest(here%lagrangian_gradient(self%step%multipliers) - self%step%bound_multipliers)
      end associate
   end subroutine record

   !> Save or load a run of Kraft's method that stopped within a line search. Load after `make_room`.
   subroutine carry_iteration(self, store)
      class(sqp_run_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      if (.not. store%saving) then
         call new_merit(self%options%method, self%problem%n_constraints, self%merit)
         self%bend = self%step%direction
      end if
      call self%here%carry(store)
      call store%carry(self%here%gradient)
      call store%carry(self%here%normals)
      call self%step%carry(store)
      call store%carry(self%step%direction)
      call store%carry(self%step%curvature)
      call store%carry(self%step%relaxation)
      call self%hessian%carry(store)
      call self%scales%carry(store)
      call carry_search(self, store)
      call store%carry(self%merit%penalties)
      call store%carry(self%subproblem%relaxation_weight)
      call store%carry(self%subproblem%has_dependent_equalities)
      call store%carry(self%violation_cap)
      call store%carry(self%guessed_scale)
      call store%carry(self%best_is_feasible)
      call store%carry(self%outcome%iterations)
      call store%carry(self%outcome%cost)
      call store%carry(self%outcome%violation)
      if (store%saving) return
      self%scales%tolerance = self%options%tolerance
      call self%scales%observe(self%here)
      call bound_subproblem(self)
   end subroutine carry_iteration

   subroutine carry_search(self, store)
      type(sqp_run_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call store%carry(self%length)
      call store%carry(self%bend)
      call store%carry(self%probed_curvature)
      call store%carry(self%search%attempt)
      call store%carry(self%search%base)
      call store%carry(self%search%slope)
      call store%carry(self%search%noise)
      call store%carry(self%search%section%evaluations)
      call store%carry(self%search%section%lower)
      call store%carry(self%search%section%upper)
      call store%carry(self%search%section%best)
      call store%carry(self%search%section%loss)
   end subroutine carry_search
end module dynowrap_sqp_iteration
