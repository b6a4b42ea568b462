!> The interior point method on programs whose stages differ in size and model, with bounds on states.
program check_interior_point
   use checks, only: check, check_small
   use dense_solver, only: dense_solver_t, solution_of
   use dynowrap_interior_point, only: first_gap, interior_point_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_staged_program, only: phase_t, point_t
   use dynowrap_status, only: status_bad_argument, status_infeasible, status_ok
   use toy_program, only: equality, inequality, scattered_toy, toy, toy_t, unequal_phases
   implicit none (type, external)

   call check_closed_form()
   call check_active_set()
   call check_other_solver()
   call check_units()
   call check_saddle()
   call check_failures()
contains
   !> From zero, or with every entry of the later nodes at their `start`.
   subroutine minimise(program, optimiser, status, start)
      type(toy_t), intent(inout) :: program
      type(interior_point_t), intent(inout) :: optimiser
      integer, intent(out) :: status
      real(wp), intent(in), optional :: start(2:)
      type(monitor_t) :: monitor
      logical :: finite
      integer :: k

      call program%finish(status)
      if (status /= status_ok) return
      optimiser%tolerance = 1.0e-10_wp
      associate (problem => optimiser%problem, unknown => spread(0.0_wp, 1, program%n_variables))
         problem%point = program%zero_point()
         do k = 2, merge(program%nodes, 0, present(start))
            problem%point%w(:program%stages(k)%n, k) = start(k)
         end do
         problem%costates = problem%point%defects
         problem%multipliers = problem%point%g
         call program%evaluate(problem%point, finite)
         call program%differentiate(1.0_wp, problem%costates, problem%multipliers)
         call problem%scales%infer(program, problem%point, unknown, unknown, optimiser%tolerance, .false.)
         call problem%set_gap(program, first_gap)
      end associate
      program%least_clearance = huge(1.0_wp)
      call optimiser%resume(program, .true., status)
      if (status == status_ok) call optimiser%run(program, optimiser%tolerance, 60, monitor, status)
   end subroutine minimise

   !> Four stages x += u from x = 0, with x <= 3; three stages (y, z) += v from (x, x/2), with z <= 5; then s = y + z.
   !> The cost is half the squared controls, less 3 s.
   type(toy_t) function relay() result(program)
      integer :: k

      program = toy([phase_t(1, 4, 1, 1, 2), phase_t(5, 7, 2, 2, 4, n_linked=2), phase_t(8, 8, 1, 1, 1, n_linked=1)])
      do k = 1, 7
         associate (model => program%models(k))
            model%a = 1
            if (k == 4) model%a(:, 2) = 0.5_wp
            if (k == 5 .or. k == 6) model%a = reshape([1, 0, 1, 0, 0, 1, 0, 1], [4, 2])
            if (k <= 4) model%q(2, 2) = 1
            if (k >= 5) model%q(3:, 3:) = reshape([1, 0, 0, 1], [2, 2])
         end associate
      end do
      program%models(8)%c = -3
      program%upper(1, 2:4) = 3
      program%upper(2, 5:7) = 5
      program%lower(1, 1) = 0
      program%upper(1, 1) = 0
   end function relay

   subroutine check_closed_form()
      real(wp), parameter :: price = 19/9.0_wp, u = 4.5_wp - price/2, v = 3 - price  !! The price is that of z <= 5.
      character(*), parameter :: names(3) = ["from inside:       ", "from past a bound: ", "relaxed past one:  "]
      type(toy_t) :: program
      type(interior_point_t) :: optimiser, fresh
      integer :: status, way

      do way = 1, 3
         program = relay()
         if (way == 3) program%relaxation = 10
         optimiser = fresh
         call minimise(program, optimiser, status, spread(merge(7.0_wp, 0.0_wp, way == 2), 1, 7))
         call check(status == status_ok .and. program%least_clearance > 0, names(way)//"solved within the bounds")
         associate (w => optimiser%problem%point%w)
            call check_small([w(1, :4) - [0, 1, 2, 3], w(2, :4) - [1.0_wp, 1.0_wp, 1.0_wp, u], w(3, 5:7) - 3, &
                              w(4, 5:7) - [v, v, 3.0_wp], w(2, 7) - 5], 1.0e-7_wp, names(way)//"the closed form")
         end associate
         call check_small(optimiser%problem%multipliers - [0.0_wp, 0.0_wp, u - 1, 0.0_wp, 0.0_wp, price], 1.0e-7_wp, &
                          names(way)//"its multipliers")
      end do
   end subroutine check_closed_form

   !> Bounds on every entry of every node, copies included, and two further constraints.
   type(toy_t) function boxed() result(program)
      program = scattered_toy(unequal_phases())
      program%lower(:, 2:) = -0.5_wp
      program%upper(:, 2:) = 0.4_wp
      program%upper(:2, 2:) = 0.05_wp
      program%lower(5:9, 5:7) = -0.05_wp
      program%upper(4, 3) = 0.1_wp
      program%models(2)%kind = inequality
      program%models(2)%offset = -0.03_wp
      program%models(6)%kind = equality
      program%models(6)%offset = 0.05_wp
   end function boxed

   !> A convex program's minimum is the point that solves the KKT system of its active set, is feasible, and has
   !> positive multipliers.
   subroutine check_active_set()
      type(toy_t) :: program
      type(interior_point_t) :: optimiser
      type(dense_solver_t) :: dense
      type(point_t) :: point
      real(wp), allocatable :: kkt(:, :), x(:), none(:)
      integer, allocatable :: active(:)
      integer :: status, n, i, c
      logical :: finite

      program = boxed()
      call minimise(program, optimiser, status)
      call check(status == status_ok .and. program%least_clearance > 0, "a boxed program is solved within its bounds")
      associate (g => program%constraints, problem => optimiser%problem)
         active = pack([(c, c=1, g%n)], abs(problem%multipliers) > problem%point%slacks)
         call check(count(g%columns(pack(active, active <= g%n_bounds)) &
                          <= program%stages(g%node(pack(active, active <= g%n_bounds)))%n_mapped) >= 5, &
                    "many bounds on states are active")
         point = program%zero_point()
         call program%evaluate(point, finite)
         call program%differentiate(1.0_wp, 0*problem%costates, problem%multipliers)
         none = spread(0.0_wp, 1, program%n_variables)
         call dense%prepare(program, status)
         call dense%factor(program, 0*problem%multipliers, none, none, .false., problem%costates, finite)
         n = size(dense%kkt, 1)
         allocate (kkt(n + size(active), n + size(active)), source=0.0_wp)
         kkt(:n, :n) = dense%kkt
         do i = 1, size(active)
            associate (first => g%first(active(i)), last => g%first(active(i) + 1) - 1)
               kkt(n + i, dense%entries(g%columns(first:last), g%node(active(i)))) = -g%slopes(first:last)
            end associate
            kkt(:n, n + i) = kkt(n + i, :n)
         end do
         x = dense%right_side(program, point%defects, program%derivatives(:, program%n_states + 1, :))
         x = solution_of(kkt, [x, point%g(active)])
         point%w = unpack(x, dense%entries > 0, 0.0_wp)
         call program%evaluate(point, finite)
         call check(all(point%g > -1.0e-12_wp) .and. all(x(n + 1:) > 0 .or. active > g%n_inequalities), &
                    "the active set is the optimal one")
         call check_small([problem%point%w - point%w, problem%multipliers(active) - x(n + 1:)], 1.0e-6_wp, &
                          "its KKT system has the same solution")
      end associate
   end subroutine check_active_set

   subroutine check_other_solver()
      type(toy_t) :: program
      type(interior_point_t) :: optimisers(2)
      integer :: statuses(2), k

      allocate (dense_solver_t :: optimisers(2)%newton%solver)
      do k = 1, 2
         program = boxed()
         program%models%bend = 0.8_wp
         program%models(10)%q = -program%models(10)%q*5
         call minimise(program, optimisers(k), statuses(k))
      end do
      select type (solver => optimisers(2)%newton%solver)
      type is (dense_solver_t)
         call check(solver%factorisations > optimisers(2)%iterations, "the dense solver is used, and corrects inertia")
      end select
      call check(all(statuses == status_ok) .and. optimisers(1)%iterations == optimisers(2)%iterations, &
                 "on a nonconvex program it takes as many iterations as Riccati's")
      call check_small([optimisers(1)%problem%point%w - optimisers(2)%problem%point%w], 1.0e-9_wp, "to the same point")
   end subroutine check_other_solver

   !> Each phase has sizes of its own, so the units of one do not blunt the tests of another.
   subroutine check_units()
      real(wp), parameter :: unit = 1.0e9_wp
      type(toy_t) :: program
      type(interior_point_t) :: plain, scaled
      integer :: statuses(2), k

      program = relay()
      call minimise(program, plain, statuses(1), spread(1.0_wp, 1, 7))
      program = relay()
      program%models(4)%a = program%models(4)%a*unit
      program%models(7)%a = program%models(7)%a/unit
      program%upper(2, 5:7) = program%upper(2, 5:7)*unit
      do k = 5, 7
         program%models(k)%q = program%models(k)%q/unit**2
      end do
      call minimise(program, scaled, statuses(2), [real(wp) :: 1, 1, 1, unit, unit, unit, 1])
      scaled%problem%point%w(:, 5:7) = scaled%problem%point%w(:, 5:7)/unit
      call check(all(statuses == status_ok) .and. plain%iterations == scaled%iterations, "units cost no iterations")
      call check_small([plain%problem%point%w - scaled%problem%point%w], 1.0e-8_wp, "and no accuracy")
   end subroutine check_units

   !> A control of the first phase becomes a state of the second, whose square is to be large within its bounds.
   subroutine check_saddle()
      type(toy_t) :: program
      type(interior_point_t) :: optimiser
      integer :: status

      program = toy([phase_t(1, 1, 0, 0, 1), phase_t(2, 2, 1, 1, 2, n_linked=1)])
      program%models(1)%a = 1
      program%models(2)%q = reshape([-1, 0, 0, 1], [2, 2])
      program%lower(1, 2) = -2
      program%upper(1, 2) = 2
      call minimise(program, optimiser, status)
      call check(status == status_ok, "a start on a saddle is solved")
      call check_small([optimiser%problem%point%cost + 2], 1.0e-8_wp, "and leaves it")
   end subroutine check_saddle

   subroutine check_failures()
      type(toy_t) :: program
      type(interior_point_t) :: optimiser
      integer :: status

      program = relay()
      program%models(6)%kind = equality
      program%models(6)%normal = [0, 1, 0, 0]
      program%models(6)%offset = -6
      call minimise(program, optimiser, status)
      call check(status == status_infeasible .and. program%least_clearance > 0, "z = 6 contradicts z <= 5")
      program = relay()
      program%lower(1, 3) = 3
      call program%finish(status)
      call check(status == status_bad_argument, "bounds must leave a state some room")
   end subroutine check_failures
end program check_interior_point
