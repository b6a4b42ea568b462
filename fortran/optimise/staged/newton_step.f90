!> The primal-dual Newton step of the barrier problem (sections 2.2 and 3.1 of the paper named in `constants.f90`).
!>
!> Slacks and multipliers are eliminated, which adds a weighted square of each constraint to its node's Hessian, and a
!> `newton_solver_t` solves what is left. Equalities always get a delta_c, as in the proximal method of multipliers: the
!> limit is unchanged, and equalities that repeat or contradict each other need no special care.
module dynowrap_newton_step
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp
   use dynowrap_newton_solver, only: newton_solver_t
   use dynowrap_riccati_solver, only: riccati_solver_t
   use dynowrap_staged_constants, only: costless_delta_w, delta_w_first, delta_w_max, delta_w_min, gap_stiffening, &
      inverse_delta_c, inverse_iterations, inverse_kappa_w_minus, kappa_w_first, kappa_w_plus, least_pivot
   use dynowrap_staged_program, only: staged_program_t
   implicit none (type, external)
   private

   type, public :: direction_t
      real(wp), allocatable :: w(:, :), slacks(:)
      real(wp), allocatable :: costates(:, :), multipliers(:)  !! After a full step.
      real(wp), allocatable :: changes(:)                      !! Of the constraints, to first order.
      real(wp), allocatable :: targets(:)                      !! What it aims each slack*multiplier at.
   end type direction_t

   type, public :: newton_step_t
      class(newton_solver_t), allocatable :: solver  !! Riccati's, unless another is put here before `prepare`.
      real(wp) :: delta_w = 0  !! What was added to the relative Hessian to make it positive definite.
      logical :: was_convexified = .false.
      real(wp), private :: last_delta_w = 0
      real(wp), allocatable, private :: weights(:), delta_c(:), gradient(:, :)
      real(wp), allocatable, private :: compliances(:, :)  !! The delta_c of the defects.
      logical, private :: is_elastic = .false.
   contains
      procedure, non_overridable :: prepare, factor, solve, flattest_direction
   end type newton_step_t
contains
   subroutine prepare(self, program, status)
      class(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      integer, intent(out) :: status

      if (.not. allocated(self%solver)) allocate (riccati_solver_t :: self%solver)
      call self%solver%prepare(program, status)
      if (allocated(self%weights)) deallocate (self%weights, self%delta_c, self%gradient, self%compliances)
      allocate (self%weights(program%constraints%n), self%delta_c(program%constraints%n), &
                self%gradient(program%ld, program%nodes), self%compliances(program%n_states, program%nodes - 1))
   end subroutine prepare

   !> Algorithm IC: factor with the least delta_w, from `damping` up, that gives the inertia of a minimum.
   !> Without it the step may lead uphill, or to a maximum.
   subroutine factor(self, program, problem, damping, factored, exactly)
      class(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: damping
      logical, intent(out) :: factored
      logical, intent(in), optional :: exactly  !! If present, the program is not asked to convexify its Hessian.
      real(wp) :: unit(program%n_variables), least, compliance
      logical :: may_convexify

      call weigh_constraints(self, program, problem)
      unit = problem%cost_size()/problem%scales%w**2
      compliance = problem%gap_compliance()
      if (.not. problem%restoring) compliance = 1/(gap_stiffening*heaviest_weight(self, program, problem))
      least = damping
      if (problem%restoring .or. problem%scales%costless) least = max(damping, costless_delta_w)
      self%delta_w = least
      self%was_convexified = .false.
      may_convexify = .not. present(exactly)
      do
         call program%spread_over_steps(compliance*problem%scales%w**2, self%compliances)
         call self%solver%factor(program, self%weights, self%delta_w*unit, least_pivot/program%nodes*unit, &
                                 problem%restoring, self%compliances, factored)
         if (factored .or. self%delta_w > delta_w_max) exit
         if (may_convexify) then
            may_convexify = .false.
            call program%convexify(self%was_convexified)
            if (self%was_convexified) cycle
         end if
         if (self%last_delta_w == 0) then
            self%delta_w = max(kappa_w_first*self%delta_w, delta_w_first)
         else
            self%delta_w = max(kappa_w_plus*self%delta_w, self%last_delta_w/inverse_kappa_w_minus, delta_w_min)
         end if
      end do
      if (self%delta_w > least) self%last_delta_w = self%delta_w
      self%is_elastic = any(self%compliances /= 0)
   end subroutine factor

   !> The largest curvature that one constraint adds, along a step in which every entry moves by its size.
   pure real(wp) function heaviest_weight(self, program, problem) result(heaviest)
      type(newton_step_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      integer :: c, i

      heaviest = inverse_delta_c*problem%scales%cost
      associate (g => program%constraints)
         do c = 1, g%n
            do i = g%first(c), g%first(c + 1) - 1
               if (g%columns(i) > program%n_states) exit
               heaviest = max(heaviest, self%weights(c) &
                              *(g%slopes(i)*problem%scales%w(program%variables(g%columns(i), g%node(c))))**2)
            end do
         end do
      end associate
   end function heaviest_weight

   !> The paper's Sigma. Restoration's squared residuals enter as a large delta_c on every constraint but the bounds.
   pure subroutine weigh_constraints(self, program, problem)
      type(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem

      associate (bounds => program%constraints%n_bounds, last => program%constraints%n_inequalities, &
                 sizes => problem%constraint_sizes)
         self%delta_c(:last) = 0
         if (problem%restoring) then
            self%delta_c(bounds + 1:) = problem%elasticity*sizes(bounds + 1:)**2
         else
            self%delta_c(last + 1:) = sizes(last + 1:)**2/(inverse_delta_c*problem%scales%cost)
         end if
         associate (z => problem%multipliers(:last))
            self%weights(:last) = z/(problem%point%slacks(:last) + z*self%delta_c(:last))
         end associate
         self%weights(last + 1:) = 1/self%delta_c(last + 1:)
      end associate
   end subroutine weigh_constraints

   !> The direction that removes the given defects and residuals, and meets its own targets.
   subroutine solve(self, program, problem, defects, residuals, direction)
      class(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), contiguous, intent(in) :: defects(:, :), residuals(:)
      type(direction_t), intent(inout) :: direction

      associate (last => program%constraints%n_inequalities, z => direction%multipliers)
         ! First the multipliers that a step of zero would have; then what the step takes off them.
         z(:last) = self%weights(:last)*(direction%targets/problem%multipliers(:last) - residuals(:last))
         z(last + 1:) = problem%cost_weight()*problem%multipliers(last + 1:) &
                        - self%weights(last + 1:)*residuals(last + 1:)
         call program%add_gradients(problem%cost_weight(), z, self%gradient)
         if (self%is_elastic .and. .not. problem%restoring) then
            call self%solver%solve(program, self%compliances, defects + self%compliances*problem%costates, &
                                   self%gradient, direction%w, direction%costates)
         else
            call self%solver%solve(program, self%compliances, defects, self%gradient, direction%w, direction%costates)
         end if
         call program%along(direction%w, direction%changes)
         z = z - self%weights*direction%changes
         direction%slacks(:last) = residuals(:last) + direction%changes(:last) + self%delta_c(:last)*z(:last)
         direction%slacks(last + 1:) = 0
      end associate
   end subroutine solve

   !> The step of least relative curvature that keeps the linearised dynamics, by inverse iteration on the last factors.
   !> Its largest entry is as large as its size.
   subroutine flattest_direction(self, program, problem, direction)
      class(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      type(direction_t), intent(inout) :: direction
      real(wp) :: no_defects(program%n_states, program%nodes - 1), sizes(program%ld, program%nodes), largest
      integer :: iteration, k, i

      no_defects = 0
      sizes = 1
      direction%w = 0
      do k = 1, program%nodes
         associate (n => program%stages(k)%n)
            sizes(:n, k) = problem%scales%w(program%variables(:n, k))
            ! An irregular start, off centre, which shares no symmetry with the problem.
            direction%w(:n, k) = [(0.5_wp + sin(real(i + n*k, wp)**2), i=1, n)]*sizes(:n, k)
         end associate
      end do
      do iteration = 1, inverse_iterations
         do k = 1, program%nodes
            self%gradient(:, k) = -program%shares(k)*problem%cost_size()*direction%w(:, k)/sizes(:, k)**2
         end do
         call self%solver%solve(program, self%compliances, no_defects, self%gradient, direction%w, direction%costates)
         largest = maxval(abs(direction%w)/sizes)
         if (largest > 0) direction%w = direction%w/largest
      end do
      call program%along(direction%w, direction%changes)
      direction%slacks = direction%changes
      direction%slacks(program%constraints%n_inequalities + 1:) = 0
   end subroutine flattest_direction
end module dynowrap_newton_step
