!> The Riccati recursion against the whole KKT system.
program check_riccati
   use checks, only: check, check_small, scattered
   use dense_solver, only: dense_solver_t
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp
   use dynowrap_newton_step, only: newton_step_t
   use dynowrap_riccati_solver, only: riccati_solver_t
   use dynowrap_staged_constants, only: kappa_w_first
   use dynowrap_staged_program, only: phase_t
   use toy_program, only: equality, inequality, scattered_toy, toy_t, unequal_phases
   implicit none (type, external)

   call check_sizes([phase_t(1, 10, 3, 4, 6)], "equal small stages: ")
   call check_sizes([phase_t(1, 5, 13, 14, 18)], "equal large stages: ")
   call check_sizes([phase_t(1, 3, 1, 1, 2), phase_t(4, 6, 5, 6, 8, n_linked=6)], "unequal small stages: ")
   call check_sizes(unequal_phases(), "unequal stages: ")
contains
   subroutine check_sizes(phases, name)
      type(phase_t), intent(in) :: phases(:)
      character(*), intent(in) :: name
      type(toy_t) :: program
      type(barrier_problem_t) :: problem
      integer :: status, k
      logical :: finite

      program = scattered_toy(phases)
      program%models(2)%kind = inequality
      program%models(5)%kind = equality
      program%upper(1, 2:) = 1
      call program%finish(status)
      problem%point = program%zero_point()
      problem%point%slacks = 1
      problem%costates = problem%point%defects
      problem%multipliers = problem%point%slacks
      call program%evaluate(problem%point, finite)
      call program%differentiate(1.0_wp, problem%costates, problem%multipliers)
      call check_residuals(program, 0.0_wp, 0.0_wp, name)
      call check_residuals(program, 0.0_wp, 0.3_wp, name//"elastic, ")
      do k = 1, program%nodes
         program%models(k)%q = program%models(k)%q - 2
      end do
      call program%differentiate(1.0_wp, problem%costates, problem%multipliers)
      call check_inertia(program, problem, name)
   end subroutine check_sizes

   subroutine check_residuals(program, shift, compliance, name)
      type(toy_t), intent(in) :: program
      real(wp), intent(in) :: shift, compliance
      character(*), intent(in) :: name
      type(riccati_solver_t) :: riccati
      type(dense_solver_t) :: dense
      real(wp), dimension(program%ld, program%nodes) :: gradient, step, dense_step
      real(wp), dimension(program%n_states, program%nodes - 1) :: defects, costates, dense_costates, compliances
      real(wp), allocatable :: b(:), x(:), residuals(:)
      logical :: positive(2)
      integer :: k, i

      compliances = compliance*(2 + reshape(scattered(size(compliances), 5), shape(compliances)))
      call factor_both(program, shift, compliances, riccati, dense, positive)
      call check(all(positive), name//"the inertia is right")
      defects = reshape(scattered(size(defects), 1), shape(defects))
      do k = 2, program%nodes
         defects(program%stages(k)%n_mapped + 1:, k - 1) = 0
      end do
      gradient = unpack(scattered(size(gradient), 2), dense%entries > 0, 0.0_wp)
      b = dense%right_side(program, defects, gradient)
      call dense%solve(program, compliances, defects, gradient, dense_step, dense_costates)
      call riccati%solve(program, compliances, defects, gradient, step, costates)
      call check_small([step - dense_step, costates - dense_costates], 1.0e-10_wp, name//"the dense solve agrees")

      x = spread(0.0_wp, 1, size(b))
      x(:maxval(dense%entries)) = pack(step, dense%entries > 0)
      do k = 2, program%nodes
         x(dense%equations(:program%stages(k)%n_mapped, k)) = costates(:program%stages(k)%n_mapped, k - 1)
      end do
      ! The recursion has no multipliers for copies and fixed entries; each follows from its entry's equation.
      do k = program%nodes, 1, -1
         do i = program%stages(k)%n_mapped + 1, program%stages(k)%n
            if (dense%equations(i, k) == 0) cycle
            x(dense%equations(i, k)) = dot_product(dense%kkt(dense%entries(i, k), :), x) - b(dense%entries(i, k))
         end do
      end do
      residuals = (matmul(dense%kkt, x) - b)/maxval(matmul(abs(dense%kkt), abs(x)))
      call check_small(residuals, 1.0e-14_wp, name//"the residuals are rounding")
   end subroutine check_residuals

   subroutine factor_both(program, shift, compliances, riccati, dense, positive)
      type(toy_t), intent(in) :: program
      real(wp), intent(in) :: shift
      real(wp), contiguous, intent(inout) :: compliances(:, :)
      type(riccati_solver_t), intent(out) :: riccati
      type(dense_solver_t), intent(out) :: dense
      logical, intent(out) :: positive(2)
      real(wp) :: weights(program%constraints%n), shifts(program%n_variables)
      integer :: status

      weights = 2 + scattered(size(weights), 3)
      shifts = shift*(2 + scattered(size(shifts), 4))
      call riccati%prepare(program, status)
      call dense%prepare(program, status)
      call riccati%factor(program, weights, shifts, 0*shifts, .true., compliances, positive(1))
      call dense%factor(program, weights, shifts, 0*shifts, .true., compliances, positive(2))
   end subroutine factor_both

   subroutine check_inertia(program, problem, name)
      type(toy_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      character(*), intent(in) :: name
      type(riccati_solver_t) :: riccati
      type(dense_solver_t) :: dense
      type(newton_step_t) :: newton, reference
      real(wp) :: rigid(program%n_states, program%nodes - 1)
      logical :: positive(2, 0:20), factored
      integer :: k, status

      rigid = 0
      do k = 0, 20
         call factor_both(program, 1.5_wp**k, rigid, riccati, dense, positive(:, k))
      end do
      call check(all(positive(1, :) .eqv. positive(2, :)) .and. positive(1, 20) .and. .not. positive(1, 0), &
                 name//"the pivots turn positive when the eigenvalues do")
      call check_residuals(program, 1.5_wp**20, 0.0_wp, name//"shifted, ")

      problem%scales%w = spread(1.0_wp, 1, program%n_variables)
      problem%scales%costless = .false.
      problem%constraint_sizes = problem%multipliers
      allocate (dense_solver_t :: reference%solver)
      call newton%prepare(program, status)
      call reference%prepare(program, status)
      call newton%factor(program, problem, 0.0_wp, factored)
      call reference%factor(program, problem, newton%delta_w, positive(1, 0))
      call check(factored .and. reference%delta_w == newton%delta_w, name//"the inertia correction is enough")
      call reference%factor(program, problem, newton%delta_w/kappa_w_first, positive(1, 0))
      call check(reference%delta_w > newton%delta_w/kappa_w_first, name//"and one step less is not")
   end subroutine check_inertia
end program check_riccati
