!> A primal-dual interior point method for staged programs. Its caller may change the program between runs.
module dynowrap_interior_point
   use dynowrap_barrier_problem, only: barrier_problem_t, errors_t
   use dynowrap_filter_search, only: filter_search_t
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_newton_step, only: newton_step_t
   use dynowrap_staged_program, only: staged_program_t
   use dynowrap_status, only: status_ok, status_infeasible, status_max_iterations, status_not_finite, status_stalled, &
                              status_unbounded
   implicit none (type, external)
   private

   real(wp), parameter, public :: first_gap = 0.1_wp
   !> A barrier problem counts as solved when its errors are within this many gaps.
   real(wp), parameter :: barrier_accuracy = 10
   real(wp), parameter :: slack_push = 1.0e-2_wp, short_step = 1.0e-2_wp
   real(wp), parameter :: runaway = 1.0e12_wp, runaway_shift = 1.0e4_wp, negligible_curvature = 1.0e-3_wp
   integer, parameter :: max_short_steps = 4, max_restorations = 12, max_shifted_steps = 6, max_slides = 8

   type, public :: interior_point_t
      type(barrier_problem_t) :: problem
      real(wp) :: tolerance = 1.0e-8_wp
      integer :: iterations = 0
      real(wp) :: error = huge(1.0_wp)  !! The largest relative error in the optimality conditions.
      type(errors_t) :: errors
      type(newton_step_t), private :: newton
      type(filter_search_t), private :: search
      real(wp), private :: damping = 0, infeasibility_to_restore = 0
      integer, private :: short_steps = 0, restorations = 0, shifted_steps = 0, slides = 0
      logical, private :: has_stepped = .false.
   contains
      procedure :: resume, run
   end type interior_point_t
contains
   !> Take up `problem%point`, evaluated last, on a new or changed program. A slack of zero marks a new constraint.
   subroutine resume(self, program, differentiated, status)
      class(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, intent(in) :: differentiated  !! At this point already; the curvature of new constraints can wait.
      integer, intent(out) :: status

      call self%problem%size_constraints(program)
      call centre_new_constraints(self%problem, program)
      call self%newton%prepare(program, status)
      if (status /= status_ok) return
      call self%search%prepare(self%problem, program%constraints%n_inequalities)
      if (differentiated) return
      call program%differentiate(self%problem%cost_weight(), self%problem%costates, self%problem%multipliers)
   end subroutine resume

   pure subroutine centre_new_constraints(problem, program)
      type(barrier_problem_t), intent(inout) :: problem
      class(staged_program_t), intent(in) :: program
      real(wp) :: push
      integer :: c

      push = min(slack_push, problem%gap(program))
      associate (constraints => program%constraints, g => problem%point%g, slacks => problem%point%slacks)
         slacks(:constraints%n_bounds) = g(:constraints%n_bounds)
         slacks(constraints%n_inequalities + 1:) = 0
         do c = 1, constraints%n_inequalities
            if (slacks(c) == 0) slacks(c) = max(abs(g(c)), push*problem%constraint_sizes(c))
            if (problem%multipliers(c) /= 0) cycle
            problem%multipliers(c) = problem%mu/slacks(c)
            ! An entry that lasts has one barrier where a control has many, which would not hold back its first steps.
            if (c <= constraints%n_bounds .and. constraints%row(c) <= program%n_lasting) then
               problem%multipliers(c) = problem%gap(program)/first_gap*problem%cost_size()/slacks(c)
            end if
         end do
      end associate
   end subroutine centre_new_constraints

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
         call measure(self, program, status)
         if (status /= status_ok) return
         if (self%problem%restoring) then
            if (is_restored(self, program)) then
               call switch_problem(self, program, .false.)
               cycle
            end if
         end if
         ! The scales of a guess can make anything look optimal, whereas a Newton step does not depend on them.
         if (self%has_stepped .and. self%error <= merge(1.0e-6_wp, goal, self%problem%restoring)) then
            if (self%problem%restoring .or. goal <= self%tolerance) then
               if (leaves_saddle(self, program)) cycle
            end if
            if (self%problem%restoring) status = status_infeasible
            return
         end if
         if (self%shifted_steps >= max_shifted_steps .and. self%errors%feasibility < 1.0e-6_wp) then
            if (leaves_saddle(self, program)) cycle
         end if
         status = status_max_iterations
         if (self%iterations >= last) return
         call lower_barrier(self, program)
         call take_step(self, program, moved)
         self%iterations = self%iterations + 1
         self%has_stepped = .true.
         call monitor%report(self%iterations, self%problem%point%cost, violation(self%problem, program), status)
         if (status /= status_ok) return
         ! A large shift inflates the multipliers, whose curvature then asks for a larger shift.
         if (self%newton%shift > runaway_shift .and. self%errors%stationarity > runaway_shift/10) moved = .false.
         if (moved .and. self%short_steps < max_short_steps) cycle
         status = merge(status_not_finite, status_stalled, self%search%met_not_finite)
         if (self%problem%restoring .or. self%restorations == max_restorations) return
         if (self%errors%feasibility <= self%tolerance) return
         call switch_problem(self, program, .true.)
      end do
   end subroutine run

   !> Bring the scales and the errors up to date.
   subroutine measure(self, program, status)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      integer, intent(out) :: status
      real(wp) :: gap
      logical :: changed

      associate (problem => self%problem, scales => self%problem%scales)
         if (.not. problem%restoring) then
            gap = problem%gap(program)
            call scales%follow(program, problem%point, changed)
            if (changed) then
               call problem%set_gap(program, min(max(gap, problem%gap(program)), max(gap, 1.0_wp)))
               call problem%size_constraints(program)
               call self%search%forget()
            end if
         end if
         self%errors = problem%errors(program)
         self%error = max(self%errors%stationarity/10, self%errors%feasibility, self%errors%complementarity)
         if (scales%costless .and. .not. problem%restoring) self%error = self%errors%feasibility
         status = merge(status_ok, status_not_finite, is_finite(self%errors%stationarity))
         if (problem%point%cost < -runaway*scales%first_cost .and. self%errors%feasibility < 1.0e-2_wp) then
            if (any(scales%w > sqrt(runaway)*scales%first_w)) status = status_unbounded
         end if
      end associate
   end subroutine measure

   subroutine lower_barrier(self, program)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: gap, least

      gap = self%problem%gap(program)
      least = self%tolerance/10
      if (program%constraints%n_inequalities == 0 .or. gap <= 1.01_wp*least) return
      if (max(self%errors%stationarity, self%errors%feasibility, self%errors%centrality) > barrier_accuracy*gap) return
      if (gap < 1.0e-2_wp .and. self%search%length == 1 .and. self%problem%is_clear(program)) gap = 0
      gap = min(gap/5, gap**1.5_wp)
      call self%problem%set_gap(program, merge(gap, least, gap > 100*least))
      call self%search%forget()
   end subroutine lower_barrier

   !> One Newton step. Steps that had to be cut short raise the damping of the next, as in Levenberg's method.
   subroutine take_step(self, program, moved)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical, intent(out) :: moved
      logical :: finite
      integer :: attempt

      do attempt = 1, 3
         call self%newton%factor(program, self%problem, self%damping, moved)
         if (.not. moved) exit
         call self%search%search(program, self%problem, self%newton, moved)
         if (moved) exit
         self%damping = max(1.0e3_wp*self%newton%shift, 1.0e-3_wp)
      end do
      if (.not. moved) then
         call program%evaluate(self%problem%point, finite)
         self%damping = 0
         return
      end if
      if (self%search%halvings >= 3) then
         self%damping = min(max(4*self%newton%shift, 1.0e-4_wp), 1.0e4_wp)
      else if (self%search%halvings == 0) then
         self%damping = merge(self%damping/10, 0.0_wp, self%damping > 1.0e-6_wp)
      end if
      ! Without a cost the true multipliers are zero; anything else only adds false curvature.
      if (self%problem%scales%costless .and. .not. self%problem%restoring) then
         self%problem%costates = 0
         self%problem%multipliers(program%constraints%n_inequalities + 1:) = 0
      end if
      self%shifted_steps = merge(self%shifted_steps + 1, 0, self%newton%shift > negligible_curvature)
      self%short_steps = merge(self%short_steps + 1, 0, self%search%length < short_step)
      call program%differentiate(self%problem%cost_weight(), self%problem%costates, self%problem%multipliers)
   end subroutine take_step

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
            call problem%set_gap(program, min(first_gap, max(self%infeasibility_to_restore, 1.0e-4_wp)))
         end if
         problem%costates = 0
         problem%multipliers = 0
         problem%point%slacks = 0
         call centre_new_constraints(problem, program)
         call program%differentiate(problem%cost_weight(), problem%costates, problem%multipliers)
      end associate
      call self%search%forget()
      self%short_steps = 0
      self%damping = 0
   end subroutine switch_problem

   pure logical function is_restored(self, program)
      type(interior_point_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program

      is_restored = true_infeasibility(self%problem, program) <= max(self%infeasibility_to_restore/10, self%tolerance)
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

   !> The worst defect or violation, in the program's own units.
   pure real(wp) function violation(problem, program)
      type(barrier_problem_t), intent(in) :: problem
      class(staged_program_t), intent(in) :: program

      associate (g => problem%point%g, last => program%constraints%n_inequalities)
         violation = max(0.0_wp, maxval(abs(problem%point%defects)), -minval(g(:last)), maxval(abs(g(last + 1:))))
      end associate
   end function violation

   !> A symmetric guess can be stationary without being a minimum. If the curvature says so, slide off it.
   logical function leaves_saddle(self, program)
      type(interior_point_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      logical :: finite

      leaves_saddle = .false.
      self%shifted_steps = 0
      if (self%slides == max_slides .or. self%newton%shift < negligible_curvature) return
      call self%newton%factor(program, self%problem, negligible_curvature, finite)
      if (self%newton%shift == negligible_curvature .or. .not. finite) return
      self%slides = self%slides + 1
      call self%search%slide(program, self%problem, self%newton, leaves_saddle)
      if (.not. leaves_saddle) call program%evaluate(self%problem%point, finite)
      call program%differentiate(self%problem%cost_weight(), self%problem%costates, self%problem%multipliers)
      self%has_stepped = .not. leaves_saddle
   end function leaves_saddle
end module dynowrap_interior_point
