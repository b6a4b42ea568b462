!> Control vector parameterisation after Fikar and Latifi: an SQP method around the forward and backward passes.
module dynowrap_dyno
   use dynowrap_dyno_evaluator, only: evaluator_t
   use dynowrap_dynamic_problem, only: dynamic_problem_t, plan_t
   use dynowrap_flow_settings, only: optimiser_slsqp, sizes_or_ones
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_nonlinear_program, only: max_sqp_entries, method_schittkowski, method_slsqp, nonlinear_program_t, &
                                         sqp_options_t, sqp_result_t
   use dynowrap_sqp, only: solve_sqp
   use dynowrap_status, only: status_ok, status_too_large, must_unwind
   implicit none (type, external)
   private

   !> A trial point may take this many times the steps of the present one, so a wild trial is given up soon.
   integer, parameter :: step_allowance = 30, spare_steps = 5000

   type, extends(evaluator_t), public :: dyno_t
      !> An estimate of the Lagrangian's Hessian to start from, with the cost divided by its `row_size`.
      real(wp), allocatable :: hessian(:, :)
      type(sqp_result_t) :: outcome           !! Of the last `optimise`, in the same scaling.
      logical, allocatable :: conflicting(:)  !! (n_constraints) After `status_infeasible`.
      !> Add the cost up from its slopes. They show a part so small that the errors of the rest hide it in the values.
      logical :: by_slopes = .false.
   contains
      procedure :: optimise
   end type dyno_t

   !> Passes on the SQP's reports in the problem's own units.
   type, extends(monitor_t) :: relay_t
      class(monitor_t), pointer :: monitor => null()
      integer :: earlier = 0
      real(wp) :: cost = 0, violation = 0
   contains
      procedure :: poll, report
   end type relay_t

   !> Constraint k is `factor(k)*(J(row(k)) - limit(k))`; two limits on one functional make two constraints.
   type, extends(nonlinear_program_t) :: program_t
      class(dyno_t), pointer :: core => null()
      class(dynamic_problem_t), pointer :: problem => null()
      type(variables_t), pointer :: variables => null()
      type(relay_t), pointer :: relay => null()
      type(plan_t) :: plan
      integer, allocatable :: row(:)
      real(wp), allocatable :: factor(:), limit(:)
      real(wp) :: cost_size = 1
      real(wp), allocatable :: y(:), functionals(:)  !! The latest point evaluated.
      real(wp), allocatable :: accepted_y(:), accepted(:)
      real(wp), allocatable :: accepted_slope(:)  !! With `by_slopes`: the cost's gradient there,
      real(wp) :: accepted_sum = 1, sum = 1       !! and what it adds up to, there and at the latest point.
      real(wp), allocatable :: slopes(:, :)       !! Of all functionals at the latest point, if that took them.
   contains
      procedure :: values => program_values
      procedure :: gradients => program_gradients
      procedure :: iterated
   end type program_t
contains
   !> Minimise J_0 within the limits on the other functionals. y and the plan end at the best point.
   recursive subroutine optimise(self, problem, variables, y, plan, monitor, functionals, status, multipliers)
      class(dyno_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(variables_t), target, intent(in) :: variables
      real(wp), intent(inout) :: y(:)
      type(plan_t), intent(inout) :: plan
      class(monitor_t), target, intent(inout) :: monitor
      real(wp), intent(out) :: functionals(0:)
      integer, intent(out) :: status
      real(wp), intent(out), optional :: multipliers(:)  !! The cost's gradient is their sum with the constraints'.
      type(program_t) :: program
      type(relay_t), target :: relay

      functionals = not_a_number
      self%outcome = sqp_result_t()
      self%conflicting = spread(.false., 1, problem%n_constraints)
      if (present(multipliers)) multipliers = 0
      status = status_too_large
      if (real(size(variables%source), wp)*size(functionals) > max_sqp_entries) return
      relay%monitor => monitor
      relay%earlier = self%counters%iterations
      program%core => self
      program%problem => problem
      program%variables => variables
      program%relay => relay
      program%plan = plan
      call list_constraints(program)
      call solve_sqp(program, y, sqp_options(self), relay, self%outcome)
      self%forward%step_budget = huge(1)
      self%counters%iterations = self%counters%iterations + self%outcome%iterations
      status = self%outcome%status
      if (.not. allocated(self%outcome%x)) return
      y = self%outcome%x
      call variables%apply(y, plan)
      call recall(program, y, functionals, status)
      call read_multipliers(self, program, multipliers)
   end subroutine optimise

   type(sqp_options_t) function sqp_options(self) result(options)
      class(dyno_t), intent(in) :: self

      options%method = merge(method_slsqp, method_schittkowski, self%settings%optimiser == optimiser_slsqp)
      options%tolerance = self%settings%tolerance
      options%max_iterations = self%settings%max_iterations
      options%max_line_search = self%settings%max_line_search
      options%variation = self%settings%cost_variation
      options%noise = self%settings%rtol
      if (allocated(self%hessian)) options%hessian = self%hessian
   end function sqp_options

   subroutine list_constraints(self)
      type(program_t), intent(inout) :: self
      real(wp) :: row_size(0:self%problem%n_constraints)
      integer, allocatable :: equal(:), above(:), below(:)
      integer :: k

      row_size = sizes_or_ones(self%core%settings%row_size, size(row_size))
      associate (rows => [(k, k=1, self%problem%n_constraints)], lower => self%problem%lower, &
                 upper => self%problem%upper)
         equal = pack(rows, lower == upper)
         above = pack(rows, lower /= upper .and. is_finite(2*lower))
         below = pack(rows, lower /= upper .and. is_finite(2*upper))
         self%limit = [lower(equal), lower(above), upper(below)]
      end associate
      self%row = [equal, above, below]
      self%factor = [1/row_size(equal), 1/row_size(above), -1/row_size(below)]
      self%cost_size = row_size(0)
      self%n_constraints = size(self%row)
      self%n_equalities = size(equal)
      self%lower = self%variables%lower
      self%upper = self%variables%upper
      allocate (self%functionals(0:self%problem%n_constraints), source=not_a_number)
   end subroutine list_constraints

   subroutine read_multipliers(self, program, multipliers)
      class(dyno_t), intent(inout) :: self
      type(program_t), intent(in) :: program
      real(wp), intent(inout), optional :: multipliers(:)
      integer :: k

      do k = 1, size(program%row)
         associate (row => program%row(k))
            if (allocated(self%outcome%conflicting)) then
               self%conflicting(row) = self%conflicting(row) .or. self%outcome%conflicting(k)
            end if
            if (present(multipliers) .and. allocated(self%outcome%multipliers)) then
               multipliers(row) = multipliers(row) + self%outcome%multipliers(k)*program%factor(k)*program%cost_size
            end if
         end associate
      end do
   end subroutine read_multipliers

   !> The functionals at y, from memory if possible. A failure here replaces `status` only if it must unwind.
   recursive subroutine recall(self, y, functionals, status)
      class(program_t), intent(inout) :: self
      real(wp), intent(in) :: y(:)
      real(wp), intent(out) :: functionals(0:)
      integer, intent(inout) :: status
      integer :: ending

      functionals = self%functionals
      if (allocated(self%y)) then
         if (all(y == self%y)) return
      end if
      if (allocated(self%accepted_y)) then
         functionals = self%accepted
         if (all(y == self%accepted_y)) return
      end if
      functionals = not_a_number
      if (must_unwind(status)) return
      call self%variables%apply(y, self%plan)
      call self%core%values(self%problem, self%plan, self%relay, functionals, ending)
      if (must_unwind(ending)) status = ending
   end subroutine recall

   recursive subroutine program_values(self, x, cost, constraints, status)
      class(program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: cost, constraints(:)
      integer, intent(out) :: status

      self%y = x
      if (allocated(self%slopes)) deallocate (self%slopes)
      call self%variables%apply(x, self%plan)
      call self%core%values(self%problem, self%plan, self%relay, self%functionals, status)
      cost = self%functionals(0)/self%cost_size
      constraints = self%factor*(self%functionals(self%row) - self%limit)
      if (self%core%by_slopes .and. status == status_ok) call add_up_slopes(self, x, cost, status)
   end subroutine program_values

   !> By the trapezoidal rule from the last point that was accepted.
   recursive subroutine add_up_slopes(self, x, cost, status)
      class(program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: cost
      integer, intent(out) :: status

      status = status_ok
      if (allocated(self%accepted_slope)) then
         allocate (self%slopes(size(x), 0:self%problem%n_constraints))
         call self%core%differentiate(self%problem, self%variables, x, self%plan, self%relay, self%functionals, &
                                      self%slopes, status)
         self%sum = self%accepted_sum &
                    + sum((self%accepted_slope + self%slopes(:, 0)/self%cost_size)*(x - self%accepted_y))/2
      end if
      cost = self%sum
   end subroutine add_up_slopes

   recursive subroutine program_gradients(self, x, gradient, normals, status)
      class(program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: gradient(:), normals(:, :)
      integer, intent(out) :: status
      real(wp), allocatable :: by_variables(:, :)
      integer :: k

      allocate (by_variables(size(x), 0:self%problem%n_constraints), stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok) return
      self%accepted_y = x
      self%accepted = self%functionals
      self%core%forward%step_budget = step_allowance*min(self%core%forward%steps, 10**7) + spare_steps
      if (allocated(self%slopes)) then
         by_variables(:, :) = self%slopes
      else
         call self%core%differentiate(self%problem, self%variables, x, self%plan, self%relay, self%functionals, &
                                      by_variables, status)
      end if
      if (status /= status_ok) return
      gradient = by_variables(:, 0)/self%cost_size
      if (self%core%by_slopes) self%accepted_slope = gradient
      self%accepted_sum = self%sum
      do k = 1, size(self%row)
         normals(:, k) = self%factor(k)*by_variables(:, self%row(k))
      end do
   end subroutine program_gradients

   recursive subroutine iterated(self, iteration, x, cost, constraints, status)
      class(program_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: x(:), cost, constraints(:)
      integer, intent(out) :: status
      real(wp) :: functionals(0:self%problem%n_constraints)
      type(plan_t) :: plan

      associate (unused => constraints)
      end associate
      status = status_ok
      call recall(self, x, functionals, status)
      if (status /= status_ok) return
      self%relay%cost = merge(functionals(0), cost*self%cost_size, self%core%by_slopes)
      self%relay%violation = worst_violation(self%problem, functionals)
      plan = self%plan
      call self%variables%apply(x, plan)
      call self%problem%iterated(iteration, plan, functionals, status)
   end subroutine iterated

   pure real(wp) function worst_violation(problem, functionals)
      class(dynamic_problem_t), intent(in) :: problem
      real(wp), intent(in) :: functionals(0:)

      worst_violation = max(0.0_wp, maxval(max(problem%lower - functionals(1:), functionals(1:) - problem%upper)))
   end function worst_violation

   recursive subroutine poll(self, status)
      class(relay_t), intent(inout) :: self
      integer, intent(out) :: status

      call self%monitor%poll(status)
      self%verdict = status
   end subroutine poll

   recursive subroutine report(self, iteration, cost, violation, status)
      class(relay_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: cost, violation
      integer, intent(out) :: status

      associate (unused => [cost, violation])
      end associate
      call self%monitor%report(self%earlier + iteration, self%cost, self%violation, status)
      self%verdict = status
   end subroutine report
end module dynowrap_dyno
