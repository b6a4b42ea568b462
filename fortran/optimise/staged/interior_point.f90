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
   use dynowrap_staged_constants, only: damping_decay, damping_growth, delta_w_first, failure_damping, failure_growth, &
      first_gap, gaps_in_tolerance, idle_gap, inverse_kappa_mu, kappa_1, kappa_epsilon, last_leap, least_restored_gap, &
      many_halvings, max_corrected_steps, max_damping, max_escapes, max_restorations, max_searches, max_short_steps, &
      min_damping, nearly_feasible, negligible_curvature, restoration_gain, restoration_goal, roughly_feasible, &
      runaway, runaway_delta_w, runaway_stationarity, same_gap, short_step, stationarity_slack, theta_mu
   use dynowrap_staged_program, only: staged_program_t
   use dynowrap_status, only: status_ok, status_infeasible, status_max_iterations, status_not_finite, status_stalled, &
                              status_unbounded
   implicit none (type, external)
   private
   public :: first_gap

   type, public :: interior_point_t
      type(barrier_problem_t) :: problem
      type(newton_step_t) :: newton
      real(wp) :: tolerance = 0  !! Of the last run; earlier ones may have a looser goal.
      integer :: iterations = 0
      real(wp) :: error = huge(1.0_wp)  !! E_0, the largest relative error in the optimality conditions.
      type(errors_t) :: errors
      type(filter_search_t), private :: search
      real(wp), private :: damping = 0, infeasibility_to_restore = 0
      integer, private :: short_steps = 0, corrected_steps = 0  !! In a row.
      integer, private :: restorations = 0, escapes = 0
      logical, private :: has_stepped = .false.
   contains
      procedure :: resume, run, step_on, last_step
   end type interior_point_t
contains
   !> Iterate until the error is within `goal`, or with `status_max_iterations` until iteration `last`.
   recursive subroutine run(self, program, goal, last, monitor, status)
      class(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      real(wp), intent(in) :: goal
      integer, intent(in) :: last
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      logical :: moved

      do
         call measure_errors(self, program, status)
         if (status /= status_ok) return
         if (is_restored(self, program)) then
            call switch_problem(self, program, restoring=.false.)
            cycle
         end if
         if (may_be_saddle(self, goal)) then
            call escape_saddle(self, program, moved)
            if (moved) cycle
         end if
         if (has_converged(self, goal)) then
            status = merge(status_infeasible, status_ok, self%problem%restoring)
            return
         end if
         status = status_max_iterations
         if (self%iterations >= last) return

         call lower_barrier(self, program)
         call take_step(self, program, moved)
         call report(self, program, moved, monitor, status)
         if (status /= status_ok) return

         if (moved .and. .not. is_jammed(self)) cycle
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
      call take_step(self, program, moved)
      length = merge(self%search%length, 0.0_wp, moved)
      call report(self, program, moved, monitor, status)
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
      logical :: inside, finite

      call self%problem%size_constraints(program)
      inside = all(self%problem%point%g(:program%constraints%n_bounds) > 0)
      if (.not. inside) then
         call push_inside(self%problem, program)
         call program%evaluate(self%problem%point, finite)
         status = status_not_finite
         if (.not. finite) return
      end if
      call centre_new_constraints(self%problem, program)
      call self%newton%prepare(program, status)
      if (status /= status_ok) return
      call self%search%prepare(self%problem, program%constraints%n_inequalities)
      if (.not. (differentiated .and. inside)) call differentiate(self%problem, program)
   end subroutine resume

   subroutine differentiate(problem, program)
      type(barrier_problem_t), intent(in) :: problem
      class(staged_program_t), intent(inout) :: program

      call program%differentiate(problem%cost_weight(), problem%costates, problem%multipliers)
   end subroutine differentiate

   !> Move the entries that are on or past a bound, with their copies. A simulated state or a new node may well be.
   pure subroutine push_inside(problem, program)
      type(barrier_problem_t), intent(inout) :: problem
      class(staged_program_t), intent(in) :: program
      real(wp) :: margin
      integer :: c, k

      associate (bounds => program%constraints, stages => program%stages)
         do c = 1, bounds%n_bounds
            if (problem%point%g(c) > 0) cycle
            margin = min(kappa_1, problem%gap(program))*min(problem%constraint_sizes(c), bounds%widths(c))
            margin = max(margin, spacing(bounds%limits(c)))
            do k = bounds%node(c), program%nodes
               associate (i => bounds%columns(c))
                  if (k > bounds%node(c) .and. (i <= stages(k)%n_mapped .or. i > stages(k)%n_kept)) exit
                  problem%point%w(i, k) = bounds%limits(c) + bounds%slopes(c)*margin
               end associate
            end do
         end do
      end associate
   end subroutine push_inside

   !> Give each new inequality a slack, and the multiplier that puts it on the central path.
   pure subroutine centre_new_constraints(problem, program)
      type(barrier_problem_t), intent(inout) :: problem
      class(staged_program_t), intent(in) :: program
      real(wp) :: push
      integer :: c

      push = min(kappa_1, problem%gap(program))
      associate (constraints => program%constraints, g => problem%point%g, slacks => problem%point%slacks)
         slacks(:constraints%n_bounds) = g(:constraints%n_bounds)
         slacks(constraints%n_inequalities + 1:) = 0
         do c = 1, constraints%n_inequalities
            if (slacks(c) == 0) slacks(c) = max(abs(g(c)), push*problem%constraint_sizes(c))
            if (problem%multipliers(c) /= 0) cycle
            problem%multipliers(c) = problem%mu/slacks(c)
            if (constraints%row(c) > program%n_lasting_variables) cycle
            ! A parameter or a free start has one barrier where a control has many, too weak for its first steps.
            if (constraints%columns(c) > program%stages(constraints%node(c))%n_kept) then
               problem%multipliers(c) = problem%gap(program)/first_gap*problem%cost_size()/slacks(c)
            end if
         end do
      end associate
   end subroutine centre_new_constraints

   !> Bring the scales and the errors up to date.
   subroutine measure_errors(self, program, status)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      integer, intent(out) :: status
      real(wp) :: gap
      logical :: changed

      associate (problem => self%problem, scales => self%problem%scales, errors => self%errors)
         if (.not. problem%restoring) then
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

   !> Once the barrier problem is solved well enough, go on to a narrower one.
   subroutine lower_barrier(self, program)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: gap, least

      gap = self%problem%gap(program)
      least = self%tolerance/gaps_in_tolerance
      if (program%constraints%n_inequalities == 0 .or. gap <= same_gap*least) return
      if (max(self%errors%stationarity, self%errors%feasibility, self%errors%centrality) > kappa_epsilon*gap) return
      if (gap < idle_gap .and. self%search%length == 1 .and. self%problem%is_clear(program)) gap = 0
      gap = min(gap/inverse_kappa_mu, gap**theta_mu)
      call self%problem%set_gap(program, merge(gap, least, gap > last_leap*least))
      self%search%filter = filter_t()
   end subroutine lower_barrier

   !> One Newton step with its line search. Steps that had to be cut short raise the damping of the next.
   subroutine take_step(self, program, moved)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, intent(out) :: moved
      logical :: finite
      integer :: attempt

      self%iterations = self%iterations + 1
      self%has_stepped = .true.
      do attempt = 1, max_searches
         call self%newton%factor(program, self%problem, self%damping, moved)
         if (.not. moved) exit
         call self%search%search(program, self%problem, self%newton, moved)
         if (moved) exit
         self%damping = max(failure_growth*self%newton%delta_w, failure_damping)
      end do
      if (.not. moved) then
         call program%evaluate(self%problem%point, finite)  ! The program remembers the last trial point.
         self%damping = 0
         return
      end if
      if (self%search%halvings >= many_halvings) then
         self%damping = min(max(damping_growth*self%newton%delta_w, delta_w_first), max_damping)
      else if (self%search%halvings == 0) then
         self%damping = merge(self%damping/damping_decay, 0.0_wp, self%damping > min_damping)
      end if
      ! Without a cost the true multipliers are zero; anything else only adds false curvature.
      if (self%problem%scales%costless .and. .not. self%problem%restoring) then
         self%problem%costates = 0
         self%problem%multipliers(program%constraints%n_inequalities + 1:) = 0
      end if
      self%corrected_steps = merge(self%corrected_steps + 1, 0, self%newton%delta_w > negligible_curvature)
      self%short_steps = merge(self%short_steps + 1, 0, self%search%length < short_step)
      call differentiate(self%problem, program)
   end subroutine take_step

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

      is_jammed = self%short_steps >= max_short_steps .or. &
                  (self%newton%delta_w > runaway_delta_w .and. self%errors%stationarity > runaway_stationarity)
   end function is_jammed

   pure logical function restoration_may_help(self)
      type(interior_point_t), intent(in) :: self

      restoration_may_help = .not. (self%problem%restoring .or. self%restorations == max_restorations &
                                    .or. self%errors%feasibility <= self%tolerance)
   end function restoration_may_help

   !> Enter or leave the restoration of feasibility. The multipliers of one problem mean nothing in the other.
   subroutine switch_problem(self, program, restoring)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, intent(in) :: restoring
      real(wp) :: residuals(program%constraints%n)

      associate (problem => self%problem)
         problem%restoring = restoring
         if (restoring) then
            self%restorations = self%restorations + 1
            self%infeasibility_to_restore = true_infeasibility(problem, program)
            call problem%residuals(program, problem%point, residuals)
            problem%elasticity = max(sum((residuals/problem%constraint_sizes)**2), self%errors%feasibility**2)
            call problem%set_gap(program, first_gap)
         else
            call problem%set_gap(program, min(first_gap, max(self%infeasibility_to_restore, least_restored_gap)))
         end if
         problem%costates = 0
         problem%multipliers = 0
         problem%point%slacks = 0
         call centre_new_constraints(problem, program)
         call differentiate(problem, program)
      end associate
      self%search%filter = filter_t()
      self%short_steps = 0
      self%damping = 0
   end subroutine switch_problem

   pure logical function is_restored(self, program)
      type(interior_point_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program

      is_restored = self%problem%restoring
      if (is_restored) is_restored = true_infeasibility(self%problem, program) &
                                     <= max(self%infeasibility_to_restore/restoration_gain, self%tolerance)
   end function is_restored

   !> The relative defects and violations, whatever the slacks.
   pure real(wp) function true_infeasibility(problem, program)
      type(barrier_problem_t), intent(in) :: problem
      class(staged_program_t), intent(in) :: program

      associate (g => problem%point%g, sizes => problem%constraint_sizes, last => program%constraints%n_inequalities)
         true_infeasibility = problem%infeasibility(program, problem%point, .false.) &
                              + sum(max(-g(:last), 0.0_wp)/sizes(:last)) + sum(abs(g(last + 1:))/sizes(last + 1:))
      end associate
   end function true_infeasibility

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
      if (self%escapes == max_escapes .or. self%newton%delta_w < negligible_curvature) return
      call self%newton%factor(program, self%problem, negligible_curvature, factored)
      if (self%newton%delta_w == negligible_curvature .or. .not. factored) return
      self%escapes = self%escapes + 1
      call self%search%escape_saddle(program, self%problem, self%newton, moved)
      if (.not. moved) call program%evaluate(self%problem%point, finite)
      call differentiate(self%problem, program)
      if (moved) self%has_stepped = .false.
   end subroutine escape_saddle
end module dynowrap_interior_point
