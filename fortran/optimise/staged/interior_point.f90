!> A primal-dual interior point method for staged programs. Between runs, its caller may change the nodes of a phase.
!>
!> `run` is Algorithm A of the paper named in `constants.f90`; docs/fast-engine.md lists where it departs from it.
module dynowrap_interior_point
   use dynowrap_barrier_problem, only: barrier_problem_t, errors_t
   use dynowrap_filter, only: filter_t
   use dynowrap_filter_search, only: filter_search_t
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_monitor, only: figures_t, monitor_t
   use dynowrap_newton_step, only: newton_step_t
   use dynowrap_recentring, only: centre_new_constraints, inherit_multipliers, is_pressed, push_inside
   use dynowrap_staged_constants, only: brisk_fall, crawling_delta_w, crawling_step, damping_decay, damping_growth, &
      delta_w_first, estimating_delta_w, failure_damping, failure_growth, first_gap, gaps_in_tolerance, good_gain, &
      hopeless_damping, idle_gap, inverse_kappa_mu, kappa_epsilon, last_leap, least_restored_gap, many_halvings, &
      max_corrected_steps, max_damping, max_escapes, max_restorations, max_searches, max_short_steps, min_damping, &
      nearly_feasible, negligible_curvature, poor_gain, restoration_damping, restoration_gain, restoration_gap, &
      restoration_goal, restoring_kappa_epsilon, roughly_feasible, runaway, runaway_delta_w, runaway_stationarity, &
      same_gap, short_step, stationarity_slack, strict_kappa_epsilon, theta_mu
   use dynowrap_staged_program, only: staged_program_t
   use dynowrap_status, only: status_infeasible, status_max_iterations, status_not_finite, status_ok, status_stalled, &
      status_unbounded
   implicit none (type, external)
   private
   public :: first_gap

   type, public :: interior_point_t
      type(barrier_problem_t) :: problem
      type(newton_step_t) :: newton
      real(wp) :: tolerance = 0  !! Of the last run; earlier ones may have a looser goal.
      logical :: restores_first = .false.  !! Then the cost cannot mislead the first steps.
      integer :: iterations = 0
      integer :: idle_iterations = 0    !! Far from feasible since the infeasibility was last halved, or crawling.
      real(wp) :: error = huge(1.0_wp)  !! E_0, the largest relative error in the optimality conditions.
      type(errors_t) :: errors
      type(filter_search_t), private :: search
      real(wp), private :: damping = 0, infeasibility_to_restore = 0, least_infeasibility = huge(1.0_wp)
      integer, private :: short_steps = 0, corrected_steps = 0  !! In a row.
      integer, private :: restorations = 0, escapes = 0
      logical, private :: has_stepped = .false.
      logical, private :: is_gauss_newton = .false.  !! The restoration does without the constraints' curvature.
      !> Its last step gained more from the barrier than from the misses. Sizes that followed such steps would run away.
      logical, private :: barrier_leads = .false.
   contains
      procedure :: resume, estimate_multipliers, run, step_on, last_step
   end type interior_point_t
contains
   !> Iterate until the error is within `goal`; or pause with `status_max_iterations`, at iteration `last` or when the
   !> program lacks bounds or nodes.
   recursive subroutine run(self, program, goal, last, monitor, status)
      class(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      real(wp), intent(in) :: goal
      integer, intent(in) :: last
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      logical :: moved

      do
         status = status_max_iterations
         if (program%lacks_bounds .or. program%lacks_nodes) return
         call measure_errors(self, program, status)
         if (status /= status_ok) return
         if (is_restored(self, program) .or. needs_restoring(self)) then
            call switch_problem(self, program, restoring=.not. self%problem%restoring)
            cycle
         end if
         if (may_be_saddle(self, goal)) then
            call escape_saddle(self, program, moved)
            if (moved .or. program%lacks_bounds) cycle
         end if
         if (has_converged(self, goal)) then
            status = merge(status_infeasible, status_ok, self%problem%restoring)
            if (status == status_ok) self%restorations = 0
            return
         end if
         status = status_max_iterations
         if (self%iterations >= last) return

         call lower_barrier(self, program)
         call take_step(self, program, moved)
         if (program%lacks_bounds) cycle
         call report(self, program, moved, monitor, status)
         if (status /= status_ok) return

         if (moved .and. (restoration_may_help(self) .or. .not. is_jammed(self))) cycle
         status = merge(status_not_finite, status_stalled, self%search%met_not_finite)
         if (.not. restoration_may_help(self)) return
         call switch_problem(self, program, restoring=.true.)
      end do
   end subroutine run

   !> One more iteration from a converged point, whatever the errors, with a barrier that the caller may have narrowed.
   recursive subroutine step_on(self, program, monitor, length, status)
      class(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      class(monitor_t), intent(inout) :: monitor
      real(wp), intent(out) :: length  !! Of the step; 0 if none would do.
      integer, intent(out) :: status
      logical :: moved

      self%search%filter = filter_t()
      associate (w => self%problem%point%w(:program%n_states, :), sizes => self%problem%scales%w(:program%n_states))
         self%search%filter%blur = epsilon(length)*sum(sum(abs(w), 2)/sizes)
      end associate
      call take_step(self, program, moved)
      length = merge(self%search%length, 0.0_wp, moved)
      status = status_ok
      if (.not. program%lacks_bounds) call report(self, program, moved, monitor, status)
      if (status == status_ok) call measure_errors(self, program, status)
   end subroutine step_on

   !> The change of w in the last iteration, if that moved it; zero after `resume`.
   pure function last_step(self) result(change)
      class(interior_point_t), intent(in) :: self
      real(wp) :: change(size(self%problem%point%w, 1), size(self%problem%point%w, 2))

      change = self%problem%point%w - self%search%trial%w
   end function last_step

   !> Take up `problem%point`, evaluated last, on a new or changed program. A slack of zero marks a new constraint.
   subroutine resume(self, program, differentiated, status)
      class(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, intent(in) :: differentiated  !! At this point already; the curvature of new constraints can wait.
      integer, intent(out) :: status
      logical :: inside, finite, pressed(program%constraints%n_bounds)

      call self%problem%size_constraints(program)
      pressed = is_pressed(self%problem, program)
      inside = .not. any(pressed)
      call inherit_multipliers(self%problem, program)
      if (.not. inside) then
         call push_inside(self%problem, program, pressed)
         call program%evaluate(self%problem%point, finite)
         status = status_not_finite
         if (.not. finite) return
      end if
      call centre_new_constraints(self%problem, program)
      call self%newton%prepare(program, status)
      if (status /= status_ok) return
      call self%search%prepare(self%problem, program%constraints%n_inequalities)
      if (.not. (differentiated .and. inside)) call differentiate(self, program)
   end subroutine resume

   subroutine differentiate(self, program)
      type(interior_point_t), intent(in) :: self
      class(staged_program_t), intent(inout) :: program

      associate (problem => self%problem)
         if (self%is_gauss_newton) then
            call program%differentiate(0.0_wp, 0*problem%costates, 0*problem%multipliers)
         else
            call program%differentiate(problem%cost_weight(), problem%costates, problem%multipliers)
         end if
      end associate
   end subroutine differentiate

   !> Bring the scales and the errors up to date.
   subroutine measure_errors(self, program, status)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      integer, intent(out) :: status
      real(wp) :: gap, theta
      logical :: changed

      associate (problem => self%problem, scales => self%problem%scales, errors => self%errors)
         if (problem%restoring) then
            theta = problem%true_infeasibility(program)
            changed = .false.
            if (.not. self%barrier_leads) call scales%grow(program, problem%point, changed)
            if (changed) call problem%size_constraints(program)
            if (changed .and. theta > 0) then  ! Larger sizes alone restore nothing.
               self%infeasibility_to_restore = self%infeasibility_to_restore*problem%true_infeasibility(program)/theta
            end if
         else
            gap = problem%gap(program)
            call scales%follow(program, problem%point, changed)
            if (changed) then
               ! Neither mu nor the gap may fall unearned, but the barrier must not come to outweigh the cost.
               call problem%set_gap(program, min(max(gap, problem%gap(program)), max(gap, 1.0_wp)))
               call problem%size_constraints(program)
               self%search%filter = filter_t()
            end if
         end if
         errors = problem%errors(program)
         self%error = max(errors%stationarity/stationarity_slack, errors%feasibility, errors%complementarity)
         if (scales%costless .and. .not. problem%restoring) self%error = errors%feasibility
         status = merge(status_ok, status_not_finite, is_finite(errors%stationarity))
         if (problem%point%cost < -runaway*scales%first_cost .and. errors%feasibility < roughly_feasible) then
            if (any(scales%w > sqrt(runaway)*scales%first_w)) status = status_unbounded
         end if
      end associate
   end subroutine measure_errors

   !> The scales of a guess can make anything look optimal, whereas a Newton step does not depend on them.
   pure logical function has_converged(self, goal)
      type(interior_point_t), intent(in) :: self
      real(wp), intent(in) :: goal

      has_converged = self%has_stepped .and. self%error <= merge(restoration_goal, goal, self%problem%restoring)
   end function has_converged

   !> Once the barrier problem is solved well enough, go on to a narrower one. Small errors after a regularised step
   !> say little about that, and a barrier that is too narrow makes every later step short.
   subroutine lower_barrier(self, program)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: gap, least, kappa

      gap = self%problem%gap(program)
      least = self%tolerance/gaps_in_tolerance
      if (program%constraints%n_inequalities == 0 .or. gap <= same_gap*least) return
      kappa = kappa_epsilon
      if (self%has_stepped .and. self%newton%delta_w > 0) then
         kappa = merge(restoring_kappa_epsilon, strict_kappa_epsilon, self%problem%restoring)
      end if
      if (max(self%errors%stationarity, self%errors%feasibility, self%errors%centrality) > kappa*gap) return
      if (gap < idle_gap .and. self%search%length == 1 .and. self%problem%is_clear(program)) gap = 0
      gap = min(gap/inverse_kappa_mu, gap**theta_mu)
      call self%problem%set_gap(program, merge(gap, least, gap > last_leap*least))
      self%search%filter = filter_t()
   end subroutine lower_barrier

   !> One Newton step with its line search. It does not count if it shows that the program lacks bounds.
   subroutine take_step(self, program, moved)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, intent(out) :: moved
      logical :: finite
      integer :: attempt

      do attempt = 1, max_searches
         call self%newton%factor(program, self%problem, self%damping, moved)
         if (.not. moved) exit
         call self%search%search(program, self%problem, self%newton, moved)
         if (moved .or. program%lacks_bounds) exit
         self%damping = max(failure_growth*self%newton%delta_w, failure_damping)
      end do
      self%has_stepped = .not. program%lacks_bounds
      if (self%has_stepped) self%iterations = self%iterations + 1
      if (.not. moved) then
         call program%evaluate(self%problem%point, finite)  ! The program remembers the last trial point.
         if (self%has_stepped) self%damping = 0
         return
      end if
      call adapt_damping(self, program)
      call watch_progress(self, program)
      ! Without a cost the true multipliers are zero; anything else only adds false curvature.
      if (self%problem%scales%costless .and. .not. self%problem%restoring) then
         self%problem%costates = 0
         self%problem%multipliers(program%constraints%n_inequalities + 1:) = 0
      end if
      if (.not. program%lacks_nodes) call differentiate(self, program)
   end subroutine take_step

   !> Steps that had to be cut short raise the damping of the next. The restoration is Levenberg and Marquardt's method.
   subroutine adapt_damping(self, program)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: misses
      logical :: was_poor, was_good

      associate (search => self%search, problem => self%problem)
         was_poor = search%halvings >= many_halvings
         was_good = search%halvings == 0
         if (problem%restoring) then
            was_poor = search%halvings > 0 .or. search%gain < poor_gain
            was_good = search%gain > good_gain
            misses = problem%squared_misses(program, problem%point)
            self%barrier_leads = problem%squared_misses(program, search%trial) - misses &
                                 < (search%filter%phi - problem%merit(program, problem%point))*problem%cost_size()
            self%is_gauss_newton = -search%filter%slope > brisk_fall*misses &
                                   .or. self%newton%delta_w > max(self%damping, negligible_curvature)
         end if
         if (was_poor) then
            self%damping = max(damping_growth*self%newton%delta_w, delta_w_first)
            if (.not. problem%restoring) self%damping = min(self%damping, max_damping)
         else if (was_good) then
            self%damping = merge(self%damping/damping_decay, 0.0_wp, self%damping > min_damping)
         end if
         ! No cost holds a state back from which a single bound pushes it, so the damping must match the barrier.
         if (problem%restoring .and. program%constraints%n_inequalities > 0) then
            self%damping = max(self%damping, problem%gap(program)/sqrt(real(program%constraints%n_inequalities, wp)))
         end if
      end associate
   end subroutine adapt_damping

   pure subroutine watch_progress(self, program)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: theta
      logical :: is_far, is_short

      is_far = self%problem%restoring .or. self%errors%feasibility > roughly_feasible
      is_short = self%search%length < merge(crawling_step, short_step, is_far) .and. .not. self%problem%restoring
      self%short_steps = merge(self%short_steps + 1, 0, is_short)
      self%corrected_steps = merge(self%corrected_steps + 1, 0, self%newton%delta_w > negligible_curvature)
      if (is_far) then
         theta = self%problem%true_infeasibility(program)
         self%idle_iterations = merge(0, self%idle_iterations + 1, theta < self%least_infeasibility/2)
         if (self%idle_iterations == 0) self%least_infeasibility = theta
      else if (self%newton%delta_w > crawling_delta_w) then
         self%idle_iterations = self%idle_iterations + 1
      else if (self%errors%feasibility < roughly_feasible/10) then
         self%idle_iterations = 0
         self%least_infeasibility = huge(theta)
      end if
   end subroutine watch_progress

   !> Tell the monitor of the new iterate. The violation is the worst, in the program's own units.
   recursive subroutine report(self, program, moved, monitor, status)
      type(interior_point_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      logical, intent(in) :: moved
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      type(errors_t) :: errors

      associate (point => self%problem%point, last => program%constraints%n_inequalities)
         if (monitor%wants_figures) then
            errors = self%problem%errors(program)
            monitor%figures = figures_t(errors%stationarity, step=merge(self%search%length, 0.0_wp, moved), &
                                        regularisation=self%newton%delta_w, nodes=program%nodes)
            if (last > 0) monitor%figures%barrier = self%problem%mu
         end if
         call monitor%report(self%iterations, point%cost, max(0.0_wp, maxval(point%defect_peaks), &
                                                              -minval(point%g(:last)), &
                                                              maxval(abs(point%g(last + 1:)))), status)
      end associate
   end subroutine report

   !> Steps stay short; or a large delta_w inflates the multipliers, whose curvature then asks for a larger one.
   pure logical function is_jammed(self)
      type(interior_point_t), intent(in) :: self

      is_jammed = self%short_steps >= max_short_steps .or. (.not. self%problem%restoring .and. &
                  self%newton%delta_w > runaway_delta_w .and. self%errors%stationarity > runaway_stationarity)
      if (self%problem%restoring) is_jammed = self%damping > hopeless_damping
   end function is_jammed

   pure logical function needs_restoring(self)
      type(interior_point_t), intent(in) :: self

      needs_restoring = restoration_may_help(self) .and. ((self%has_stepped .and. is_jammed(self)) .or. &
                        (self%restores_first .and. self%errors%feasibility > roughly_feasible))
   end function needs_restoring

   pure logical function restoration_may_help(self)
      type(interior_point_t), intent(in) :: self

      restoration_may_help = .not. (self%problem%restoring .or. self%restorations == max_restorations &
                                    .or. self%errors%feasibility <= self%tolerance)
   end function restoration_may_help

   !> Enter or leave the restoration of feasibility. The multipliers of one problem mean nothing in the other.
   subroutine switch_problem(self, program, restoring)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, value :: restoring

      associate (problem => self%problem)
         problem%restoring = restoring
         self%is_gauss_newton = restoring
         self%barrier_leads = .false.
         if (restoring) then
            self%restorations = self%restorations + 1
            self%infeasibility_to_restore = problem%true_infeasibility(program)
            call problem%begin_restoring(program)
            call problem%set_gap(program, restoration_gap)
         else
            call problem%set_gap(program, min(first_gap, max(self%infeasibility_to_restore, least_restored_gap)))
         end if
         problem%costates = 0
         problem%multipliers = 0
         problem%point%slacks = 0
         call centre_new_constraints(problem, program)
      end associate
      call differentiate(self, program)
      if (.not. restoring) call estimate_multipliers(self, program)
      self%search%filter = filter_t()
      self%short_steps = 0
      self%restores_first = .false.
      self%has_stepped = .false.
      self%damping = merge(restoration_damping, 0.0_wp, restoring)
   end subroutine switch_problem

   !> By least squares. Without multipliers the Hessian has none of the constraints' curvature, and the step is wild.
   subroutine estimate_multipliers(self, program)
      class(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical :: factored

      if (self%problem%scales%costless) return
      call self%newton%factor(program, self%problem, estimating_delta_w, factored)
      if (.not. factored) return
      call self%search%adopt_multipliers(program, self%problem, self%newton)
      call differentiate(self, program)
   end subroutine estimate_multipliers

   pure logical function is_restored(self, program)
      type(interior_point_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program

      is_restored = self%problem%restoring
      if (is_restored) is_restored = self%problem%true_infeasibility(program) &
                                     <= max(self%infeasibility_to_restore/restoration_gain, &
                                        self%tolerance)
   end function is_restored

   !> A symmetric guess can be stationary without being a minimum, and Newton's steps keep the symmetry.
   !> So look at the curvature before any final verdict, and whenever the inertia has long been wrong.
   pure logical function may_be_saddle(self, goal)
      type(interior_point_t), intent(in) :: self
      real(wp), intent(in) :: goal

      may_be_saddle = self%corrected_steps >= max_corrected_steps .and. self%errors%feasibility < nearly_feasible
      if (has_converged(self, goal)) may_be_saddle = self%problem%restoring .or. goal <= self%tolerance
   end function may_be_saddle

   !> If there is a direction of negative curvature, move a little way along it.
   subroutine escape_saddle(self, program, moved)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, intent(out) :: moved
      logical :: factored, finite

      moved = .false.
      self%corrected_steps = 0
      if (self%escapes == max_escapes) return
      if (self%newton%delta_w < negligible_curvature .and. .not. (self%newton%was_convexified &
         .or. self%is_gauss_newton)) return
      if (self%is_gauss_newton) then
         self%is_gauss_newton = .false.
         call differentiate(self, program)
      end if
      call self%newton%factor(program, self%problem, negligible_curvature, factored, exactly=.true.)
      if (self%newton%delta_w == negligible_curvature .or. .not. factored) return
      self%escapes = self%escapes + 1
      call self%search%escape_saddle(program, self%problem, self%newton, moved)
      if (.not. moved) call program%evaluate(self%problem%point, finite)
      if (.not. program%lacks_nodes) call differentiate(self, program)
      if (moved) self%has_stepped = .false.
   end subroutine escape_saddle
end module dynowrap_interior_point
