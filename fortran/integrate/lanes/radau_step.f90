!> One step of three-stage Radau IIA as a graph: a Newton correction of the stage values, and the exact first and second
!> derivatives of the step once they are found. Stage values are ordered by state, which keeps a banded model banded.
module dynowrap_radau_step
   use dynowrap_graph, only: one, zero
   use dynowrap_graph_lu, only: graph_lu_t
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: radau_fractions, radau_stages, step_shape_t
   use dynowrap_step_graph, only: step_graph_t
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private
   public :: write_radau

   real(wp), parameter :: root = sqrt(6.0_wp)
   !> Column i weighs the stages for stage i. The last stage is the end of the step.
   real(wp), parameter :: tableau(radau_stages, radau_stages) = reshape([ &
                          (88 - 7*root)/360, (296 - 169*root)/1800, (-2 + 3*root)/225, &
                          (296 + 169*root)/1800, (88 + 7*root)/360, (-2 - 3*root)/225, &
                          (16 - root)/36, (16 + root)/36, 1/9.0_wp], [radau_stages, radau_stages])

   !> The stage equations: y - x - sum(a*rates) = 0 for a differential state, rate = 0 for an algebraic one.
   type :: equations_t
      type(graph_lu_t) :: lu
      integer :: minus_a(radau_stages, radau_stages), n_differential
      integer, allocatable :: before(:)  !! (n_ode) The three equations of an output of the model follow this place.
   end type equations_t
contains
   subroutine write_radau(step, correction, model, shape, pairing)
      type(step_graph_t), intent(out) :: step
      integer, allocatable, intent(out) :: correction(:)
      type(traced_model_t), intent(inout) :: model
      type(step_shape_t), intent(in) :: shape
      integer, intent(in) :: pairing(:)  !! For each residual, which algebraic state it is the pivot of.
      type(equations_t) :: equations
      integer :: y(radau_stages, shape%n_ode), b(radau_stages), i, j, row

      call step%start(model, shape, radau_stages)
      equations%n_differential = shape%n_ode - shape%n_algebraic
      equations%before = radau_stages*([(row, row=1, equations%n_differential), equations%n_differential + pairing] - 1)
      do i = 1, radau_stages
         b(i) = step%graph%constant(tableau(i, radau_stages))
         do j = 1, radau_stages
            equations%minus_a(j, i) = step%graph%constant(-tableau(j, i))
         end do
         do row = 1, shape%n_ode
            y(i, row) = step%graph%input(model%n_in + model%n_out + radau_stages*(row - 1) + i)
         end do
         call step%add_stage(model, i, radau_fractions(i), y(i, :))
      end do
      step%values = [y(radau_stages, :), step%rates(shape%n_ode + 1:, 1)]
      step%values(model%n_out) = step%graph%dot(b, step%rates(model%n_out, :), zero)

      allocate (correction(size(y)))
      do row = 1, shape%n_ode
         call place(step, equations, row, step%rates(row, :), y(:, row), step%inputs(row), correction)
      end do
      call factor_newton_matrix(step, model, equations)
      call equations%lu%minus_solve(step%graph, correction)
      call add_slopes(step, model, equations, b)
      call step%add_curvature(model, stage_weights(step, model, equations, b))
   end subroutine write_radau

   !> The three stage equations of one row, or their derivatives, from the same of the rates, y and x.
   subroutine place(step, equations, row, rates, y, x, column)
      type(step_graph_t), intent(inout) :: step
      type(equations_t), intent(in) :: equations
      integer, intent(in) :: row, rates(radau_stages), y(radau_stages), x
      integer, intent(inout) :: column(:)
      integer :: i, rise

      do i = 1, radau_stages
         associate (entry => column(equations%before(row) + i))
            entry = rates(i)
            if (row > equations%n_differential) cycle
            rise = step%graph%subtract(y(i), x)
            entry = step%graph%dot(equations%minus_a(:, i), rates, rise)
         end associate
      end do
   end subroutine place

   subroutine factor_newton_matrix(step, model, equations)
      type(step_graph_t), intent(inout) :: step
      type(traced_model_t), intent(in) :: model
      type(equations_t), intent(inout) :: equations
      integer, allocatable :: matrix(:, :)
      integer :: k, j, alone(radau_stages), unit(radau_stages)

      allocate (matrix(radau_stages*step%shape%n_ode, radau_stages*step%shape%n_ode), source=zero)
      do k = 1, radau_stages*equations%n_differential
         matrix(k, k) = one
      end do
      do k = 1, size(model%rows)
         associate (row => model%rows(k), column => model%columns(k))
            if (max(row, column) > step%shape%n_ode) cycle
            do j = 1, radau_stages
               alone = zero
               alone(j) = step%entries(k, j)
               unit = zero
               if (row == column) unit(j) = one
               call place(step, equations, row, alone, unit, zero, matrix(radau_stages*(column - 1) + j, :))
            end do
         end associate
      end do
      call move_alloc(matrix, equations%lu%rows)
      call equations%lu%factor(step%graph)
   end subroutine factor_newton_matrix

   subroutine add_slopes(step, model, equations, b)
      type(step_graph_t), intent(inout) :: step
      type(traced_model_t), intent(in) :: model
      type(equations_t), intent(in) :: equations
      integer, intent(in) :: b(radau_stages)
      integer :: columns(radau_stages*step%shape%n_ode, step%shape%n), cost(radau_stages, step%shape%n)
      integer :: none(radau_stages), k, row, i

      none = zero
      columns = zero
      do row = 1, equations%n_differential
         call place(step, equations, row, none, none, one, columns(:, row))
      end do
      do k = 1, size(model%rows)
         if (model%rows(k) > step%shape%n_ode .or. model%columns(k) <= step%shape%n_ode) cycle
         call place(step, equations, model%rows(k), step%entries(k, :), none, zero, columns(:, model%columns(k)))
      end do
      do k = 1, step%shape%n
         call equations%lu%minus_solve(step%graph, columns(:, k))
      end do
      do i = 1, radau_stages
         step%sensitivities(:, :, i) = columns(i::radau_stages, :)
         cost(i, :) = step%chain(model, i, model%n_out)
      end do
      step%slopes(:, :step%shape%n_ode) = transpose(step%sensitivities(:, :, radau_stages))
      do row = step%shape%n_ode + 1, step%shape%n_states
         step%slopes(:, row) = step%chain(model, 1, row)
      end do
      do k = 1, step%shape%n
         step%slopes(k, model%n_out) = step%graph%dot(b, cost(:, k), zero)
      end do
   end subroutine add_slopes

   !> The weight of each rate at each stage in the weighted end values: the step's discrete adjoint.
   function stage_weights(step, model, equations, b) result(weights)
      type(step_graph_t), intent(inout) :: step
      type(traced_model_t), intent(in) :: model
      type(equations_t), intent(in) :: equations
      integer, intent(in) :: b(radau_stages)
      integer :: weights(model%n_out, radau_stages)
      integer :: adjoints(radau_stages*step%shape%n_ode), i, row

      weights = zero
      do i = 1, radau_stages
         weights(model%n_out, i) = step%graph%multiply(b(i), step%weights(model%n_out))
         adjoints(i::radau_stages) = step%pull_back(model, i, weights(:, i))
      end do
      do row = 1, step%shape%n_ode
         adjoints(radau_stages*row) = step%graph%add(adjoints(radau_stages*row), step%weights(row))
      end do
      call equations%lu%minus_solve_transposed(step%graph, adjoints)
      do row = 1, step%shape%n_ode
         associate (own => adjoints(equations%before(row) + 1:equations%before(row) + radau_stages))
            weights(row, :) = own
            if (row > equations%n_differential) cycle
            do i = 1, radau_stages
               weights(row, i) = step%graph%dot(equations%minus_a(i, :), own, zero)
            end do
         end associate
      end do
   end function stage_weights
end module dynowrap_radau_step
