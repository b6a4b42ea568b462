!> The primal-dual Newton step of the barrier problem.
!>
!> Slacks and multipliers are eliminated, which adds a weighted square of each constraint to its node's Hessian, and the
!> Riccati recursion solves what is left. Equalities get a large finite weight, as in the proximal method of
!> multipliers: the limit is unchanged, and equalities that repeat or contradict each other need no special care.
module dynowrap_newton_step
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_dispatch, only: kernels, kernels_t
   use dynowrap_kinds, only: wp
   use dynowrap_staged_program, only: staged_program_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   real(wp), parameter :: equality_weight = 1.0e8_wp
   real(wp), parameter :: least_pivot = 1.0e-40_wp, first_shift = 1.0e-4_wp, least_shift = 1.0e-12_wp
   real(wp), parameter :: greatest_shift = 1.0e20_wp
   !> Without a cost to choose among the steps that meet the constraints, this takes the shortest.
   real(wp), parameter :: costless_shift = 1.0e-6_wp

   type, public :: direction_t
      real(wp), allocatable :: w(:, :), slacks(:)
      real(wp), allocatable :: costates(:, :), multipliers(:)  !! After a full step.
      real(wp), allocatable :: changes(:)                      !! Of the constraints, to first order.
      real(wp), allocatable :: targets(:)                      !! What it aims each slack*multiplier at.
   end type direction_t

   type, public :: newton_step_t
      real(wp) :: shift = 0  !! What was added to the relative Hessian to make it positive definite.
      real(wp), private :: last_shift = 0
      real(wp), allocatable, private :: p(:, :, :), gains(:, :), pivots(:), weights(:), delta_c(:), gradient(:, :)
      integer, private :: sizes(6) = 0
      type(kernels_t), private :: kernels
   contains
      procedure, non_overridable :: prepare, factor, solve, flattest_direction
   end type newton_step_t
contains
   subroutine prepare(self, program, status)
      class(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      integer, intent(out) :: status
      integer :: error

      self%kernels = kernels(program%ld)
      self%sizes = [program%n_states, program%n_lasting, program%n, program%ld, program%nodes, size(program%free)]
      if (allocated(self%p)) deallocate (self%p, self%gains, self%pivots, self%weights, self%delta_c, self%gradient)
      allocate (self%p(program%ld, program%n, program%nodes), stat=error)
      status = merge(status_ok, status_too_large, error == 0)
      if (error /= 0) return
      allocate (self%gains(program%ld, size(program%free)), self%pivots(size(program%free)), &
                self%weights(program%constraints%n), self%delta_c(program%constraints%n), &
                self%gradient(program%ld, program%nodes))
   end subroutine prepare

   !> Factor with the least shift, from `damping` up, that gives the inertia of a minimum.
   subroutine factor(self, program, problem, damping, factored)
      class(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: damping
      logical, intent(out) :: factored
      real(wp) :: unit(program%n), least
      integer :: positive

      call weigh_constraints(self, program, problem)
      unit = problem%cost_size()/problem%scales%w**2
      least = damping
      if (problem%restoring .or. problem%scales%costless) least = max(damping, costless_shift)
      self%shift = least
      do
         call assemble(self, program, self%shift*unit)
         call self%kernels%riccati_factor(self%sizes, program%derivatives, program%renews, program%first_free, &
                                          program%free, least_pivot/program%nodes*unit, self%p, self%gains, &
                                          self%pivots, positive)
         factored = positive /= 0
         if (factored .or. self%shift > greatest_shift) exit
         if (self%last_shift == 0) then
            self%shift = max(30*self%shift, first_shift)
         else
            self%shift = max(5*self%shift, self%last_shift/3, least_shift)
         end if
      end do
      if (self%shift > least) self%last_shift = self%shift
   end subroutine factor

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
            self%delta_c(last + 1:) = sizes(last + 1:)**2/(equality_weight*problem%scales%cost)
         end if
         associate (z => problem%multipliers(:last))
            self%weights(:last) = z/(problem%point%slacks(:last) + z*self%delta_c(:last))
         end associate
         self%weights(last + 1:) = 1/self%delta_c(last + 1:)
      end associate
   end subroutine weigh_constraints

   pure subroutine assemble(self, program, diagonal)
      type(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), intent(in) :: diagonal(:)
      integer :: k, i, j, c

      do k = 1, program%nodes
         call copy(program%ld*program%n, program%derivatives(:, program%n_states + 2:, k), self%p(:, :, k))
         if (self%shift == 0) cycle
         do i = 1, program%n
            self%p(i, i, k) = self%p(i, i, k) + program%shares(k)*diagonal(i)
         end do
      end do
      associate (constraints => program%constraints)
         do c = 1, constraints%n
            k = constraints%node(c)
            do j = constraints%first(c), constraints%first(c + 1) - 1
               do i = j, constraints%first(c + 1) - 1
                  associate (entry => self%p(constraints%columns(i), constraints%columns(j), k))
                     entry = entry + self%weights(c)*constraints%slopes(j)*constraints%slopes(i)
                  end associate
               end do
            end do
         end do
      end associate
   end subroutine assemble

   pure subroutine copy(n, from, to)
      integer, intent(in) :: n
      real(wp), intent(in) :: from(n)
      real(wp), intent(out) :: to(n)

      to = from
   end subroutine copy

   !> The direction that removes the given defects and residuals, and meets its own targets.
   subroutine solve(self, program, problem, defects, residuals, direction)
      class(newton_step_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), contiguous, intent(in) :: defects(:, :), residuals(:)
      type(direction_t), intent(inout) :: direction

      associate (last => program%constraints%n_inequalities, z => direction%multipliers)
         z(:last) = self%weights(:last)*(direction%targets/problem%multipliers(:last) - residuals(:last))
         z(last + 1:) = problem%cost_weight()*problem%multipliers(last + 1:) &
                        - self%weights(last + 1:)*residuals(last + 1:)
         call program%add_gradients(problem%cost_weight(), z, self%gradient)
         call self%kernels%riccati_solve(self%sizes, program%derivatives, program%renews, program%first_free, &
                                         program%free, self%p, self%gains, self%pivots, defects, self%gradient, &
                                         direction%w, direction%costates)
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
      integer, parameter :: iterations = 30
      real(wp) :: no_defects(program%n_states, program%nodes - 1), largest
      integer :: iteration, k, i

      no_defects = 0
      associate (n => program%n, sizes => problem%scales%w)
         do k = 1, program%nodes
            direction%w(:n, k) = [(0.5_wp + sin(real(i + n*k, wp)**2), i=1, n)]*sizes
         end do
         do iteration = 1, iterations
            self%gradient = 0
            do k = 1, program%nodes
               self%gradient(:n, k) = -program%shares(k)*problem%cost_size()*direction%w(:n, k)/sizes**2
            end do
            call self%kernels%riccati_solve(self%sizes, program%derivatives, program%renews, program%first_free, &
                                            program%free, self%p, self%gains, self%pivots, no_defects, &
                                            self%gradient, direction%w, direction%costates)
            largest = maxval(maxval(abs(direction%w(:n, :)), 2)/sizes)
            if (largest > 0) direction%w = direction%w/largest
         end do
      end associate
      call program%along(direction%w, direction%changes)
      direction%slacks = 0
      direction%slacks(:program%constraints%n_inequalities) = direction%changes(:program%constraints%n_inequalities)
   end subroutine flattest_direction
end module dynowrap_newton_step
