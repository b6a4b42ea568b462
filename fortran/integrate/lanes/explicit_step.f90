!> One explicit Runge-Kutta step with its exact first and second derivatives, as a graph.
module dynowrap_explicit_step
   use dynowrap_graph, only: one, zero
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: end_margin, step_shape_t
   use dynowrap_step_graph, only: step_graph_t
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private
   public :: write_dormand_prince, write_euler
contains
   !> The fifth-order formula of Dormand and Prince (1980).
   subroutine write_dormand_prince(step, model, shape)
      type(step_graph_t), intent(out) :: step
      type(traced_model_t), intent(inout) :: model
      type(step_shape_t), intent(in) :: shape
      real(wp) :: a(6, 7)

      a = 0
      a(:1, 2) = 1/5.0_wp
      a(:2, 3) = [3, 9]/40.0_wp
      a(:3, 4) = [44, -168, 160]/45.0_wp
      a(:4, 5) = [19372, -76080, 64448, -1908]/6561.0_wp
      a(:5, 6) = [9017/3168.0_wp, -355/33.0_wp, 46732/5247.0_wp, 49/176.0_wp, -5103/18656.0_wp]
      a(:, 7) = [35/384.0_wp, 0.0_wp, 500/1113.0_wp, 125/192.0_wp, -2187/6784.0_wp, 11/84.0_wp]
      call write_step(step, model, shape, a, [end_margin, 0.2_wp, 0.3_wp, 0.8_wp, 8/9.0_wp, 1 - end_margin])
   end subroutine write_dormand_prince

   !> Serves discrete models, whose rate is the change of state.
   subroutine write_euler(step, model, shape)
      type(step_graph_t), intent(out) :: step
      type(traced_model_t), intent(inout) :: model
      type(step_shape_t), intent(in) :: shape

      call write_step(step, model, shape, reshape([0.0_wp, 1.0_wp], [1, 2]), [0.0_wp])
   end subroutine write_euler

   subroutine write_step(step, model, shape, tableau, fractions)
      type(step_graph_t), intent(out) :: step
      type(traced_model_t), intent(inout) :: model
      type(step_shape_t), intent(in) :: shape
      real(wp), intent(in) :: tableau(:, :)  !! Column i weighs the earlier stages for stage i; the last, for the end.
      real(wp), intent(in) :: fractions(:)
      integer :: a(size(fractions), size(fractions) + 1), y(shape%n_ode), stages, i, j, row
      integer, allocatable :: gradients(:, :, :)

      stages = size(fractions)
      call step%start(model, shape, stages)
      do i = 1, stages + 1
         do j = 1, stages
            a(j, i) = step%graph%constant(tableau(j, i))
         end do
      end do
      allocate (gradients(stages, shape%n, model%n_out), source=zero)
      do i = 1, stages
         do row = 1, shape%n_ode
            y(row) = step%graph%dot(a(:, i), step%rates(row, :), step%inputs(row))
            step%sensitivities(row, :, i) = combine(step, a(:, i), gradients(:, :, row), row)
         end do
         call step%add_stage(model, i, fractions(i), y)
         do row = 1, model%n_out
            gradients(i, :, row) = step%chain(model, i, row)
         end do
      end do
      step%values = step%rates(:, 1)
      step%slopes = gradients(1, :, :)
      do row = 1, shape%n_ode
         step%values(row) = step%graph%dot(a(:, stages + 1), step%rates(row, :), step%inputs(row))
         step%slopes(:, row) = combine(step, a(:, stages + 1), gradients(:, :, row), row)
      end do
      step%values(model%n_out) = step%graph%dot(a(:, stages + 1), step%rates(model%n_out, :), zero)
      step%slopes(:, model%n_out) = combine(step, a(:, stages + 1), gradients(:, :, model%n_out), 0)
      call step%add_curvature(model, stage_weights(step, model, a))
   end subroutine write_step

   !> The unit vector `row`, if any, plus the weighted gradients of the stages.
   function combine(step, weights, gradients, row) result(total)
      type(step_graph_t), intent(inout) :: step
      integer, intent(in) :: weights(:), gradients(:, :), row
      integer :: total(size(gradients, 2)), k

      do k = 1, size(total)
         total(k) = merge(one, zero, k == row)
         if (any(gradients(:, k) /= zero)) total(k) = step%graph%dot(weights, gradients(:, k), total(k))
      end do
   end function combine

   !> The weight of each rate at each stage in the weighted end values: the step's discrete adjoint.
   function stage_weights(step, model, a) result(weights)
      type(step_graph_t), intent(inout) :: step
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: a(:, :)
      integer :: weights(model%n_out, size(a, 1))
      integer :: adjoints(step%shape%n_ode, size(a, 2)), i, row

      weights = zero
      adjoints = zero
      adjoints(:, size(a, 2)) = step%weights(:step%shape%n_ode)
      do i = size(a, 1), 1, -1
         do row = 1, step%shape%n_ode
            weights(row, i) = step%graph%dot(a(i, :), adjoints(row, :), zero)
         end do
         weights(model%n_out, i) = step%graph%multiply(a(i, size(a, 2)), step%weights(model%n_out))
         adjoints(:, i) = step%pull_back(model, i, weights(:, i))
      end do
   end function stage_weights
end module dynowrap_explicit_step
