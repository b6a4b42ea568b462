!> The order of the lane steps against a closed form, and their derivatives against differences.
program check_lane_steps
   use checks, only: check, check_small, scattered
   use dynowrap_dispatch, only: lanes, riccati_padding
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: clock_size, lane_steps_t, scheme_discrete, scheme_explicit, scheme_radau, step_shape_t
   use dynowrap_operations, only: op_add, op_cos, op_divide, op_multiply, op_negate, op_sin, op_subtract
   use dynowrap_status, only: status_ok
   use dynowrap_traced_model, only: traced_model_t
   use dynowrap_traced_steps, only: traced_steps
   implicit none (type, external)
   type(traced_model_t), target :: ode, dae, crowd
   integer, allocatable :: code(:, :)
   integer :: n_inputs

   call record_decay(ode, algebraic=.false.)
   call record_decay(dae, algebraic=.true.)
   call record_crowd(crowd, 24)
   call check_order(ode, 0, scheme_discrete, 1, "Euler")
   call check_order(ode, 0, scheme_explicit, 5, "Dormand-Prince")
   call check_order(ode, 0, scheme_radau, 5, "Radau")
   call check_order(dae, 1, scheme_radau, 5, "Radau with an algebraic state")
   call check_derivatives(ode, 0, scheme_discrete, lanes + 3, "Euler")
   call check_derivatives(ode, 0, scheme_explicit, lanes + 3, "Dormand-Prince")
   call check_derivatives(ode, 0, scheme_radau, lanes + 3, "Radau")
   call check_derivatives(dae, 1, scheme_radau, lanes + 3, "Radau with an algebraic state")
   call check_derivatives(crowd, 0, scheme_explicit, 2, "Dormand-Prince by dense products")
contains
   !> Append an operation to the record. Its nodes count from 0, and the inputs come first.
   integer function node(op, a, b)
      integer, intent(in) :: op, a, b

      code = reshape([code, op, a, b, 0], [4, size(code, 2) + 1])
      node = n_inputs + size(code, 2) - 1
   end function node

   subroutine start_record(n)
      integer, intent(in) :: n

      n_inputs = n + 2*clock_size
      code = reshape([integer ::], [4, 0])
   end subroutine start_record

   subroutine finish_record(model, outputs)
      type(traced_model_t), intent(inout) :: model
      integer, intent(in) :: outputs(:)
      integer :: i, status

      call model%from_record(code, [0.0_wp], outputs, [(i <= n_inputs - 2*clock_size, i=1, n_inputs)], status)
      if (status /= status_ok) error stop "The record is wrong."
   end subroutine finish_record

   !> x' = -u x^2 cos t and y' = u x y cos t, with the running cost y cos t. From x = y = u = 1 at t = 0,
   !> y = 1/x = 1 + sin t. The algebraic form has x y = u, and x' = -u (x/y) cos t.
   subroutine record_decay(model, algebraic)
      type(traced_model_t), intent(inout) :: model
      logical, intent(in) :: algebraic
      integer, parameter :: x = 0, y = 1, u = 2, t = 3, h = t + clock_size
      integer :: wave, rate, first, second, cost

      call start_record(3)
      wave = node(op_cos, t, 0)
      wave = node(op_multiply, wave, h)
      cost = node(op_multiply, wave, y)
      rate = node(op_multiply, wave, u)
      rate = node(op_multiply, rate, x)
      first = node(merge(op_divide, op_multiply, algebraic), rate, merge(y, x, algebraic))
      first = node(op_negate, first, 0)
      second = node(op_multiply, merge(x, rate, algebraic), y)
      if (algebraic) second = node(op_subtract, second, u)
      call finish_record(model, [first, second, cost])
   end subroutine record_decay

   !> Every state drives every other: x(i)' = x(i + 1) sin(sum(x)), where the control follows the last state.
   subroutine record_crowd(model, n)
      type(traced_model_t), intent(inout) :: model
      integer, intent(in) :: n
      integer :: total, outputs(n + 1), i

      call start_record(n + 1)
      total = 0
      do i = 1, n - 1
         total = node(op_add, total, i)
      end do
      total = node(op_sin, total, 0)
      total = node(op_multiply, total, n + 1 + clock_size)
      do i = 1, n + 1
         outputs(i) = node(op_multiply, total, modulo(i, n + 1))
      end do
      call finish_record(model, outputs)
   end subroutine record_crowd

   subroutine make_steps(model, n_algebraic, scheme, steps)
      type(traced_model_t), pointer, intent(in) :: model
      integer, intent(in) :: n_algebraic, scheme
      class(lane_steps_t), allocatable, intent(out) :: steps
      integer :: i, status

      associate (n => model%n_out)
         allocate (steps, source=traced_steps(model, step_shape_t(n - 1, n_algebraic, n - 1, n, &
                                                                  riccati_padding*(n/riccati_padding + 1))))
      end associate
      call steps%use_scheme(scheme, [(i, i=1, n_algebraic)], status)
      if (status /= status_ok) error stop "The steps could not be written."
   end subroutine make_steps

   function column_of(steps, w, time, length, weights) result(column)
      class(lane_steps_t), intent(in) :: steps
      real(wp), intent(in) :: w(:), time, length, weights(:)
      real(wp) :: column(steps%height)

      column = 0
      column(:steps%before_weights + size(weights)) = [w, time, 0.0_wp, 0.0_wp, length, 0.0_wp, 0.0_wp, weights]
      call steps%predict_stages(column, w)
   end function column_of

   subroutine check_order(model, n_algebraic, scheme, order, name)
      type(traced_model_t), pointer, intent(in) :: model
      integer, intent(in) :: n_algebraic, scheme, order
      character(*), intent(in) :: name
      real(wp), parameter :: horizon = 3.5_wp, s = sin(horizon)
      class(lane_steps_t), allocatable :: steps
      real(wp), allocatable :: column(:)
      real(wp) :: errors(2), ends(3), cost
      integer :: level, k, n

      call make_steps(model, n_algebraic, scheme, steps)
      do level = 1, 2
         n = 40*level
         ends = 1
         cost = 0
         do k = 0, n - 1
            column = column_of(steps, [ends(:2), 1.0_wp], k*horizon/n, horizon/n, [real(wp) ::])
            call steps%advance(1, column, ends)
            cost = cost + ends(3)
         end do
         errors(level) = norm2([ends(:2), cost] - [1/(1 + s), 1 + s, s + s**2/2])
      end do
      call check_small([log(errors(1)/errors(2))/log(2.0_wp) - order], 0.3_wp, name//": the measured order")
   end subroutine check_order

   subroutine check_derivatives(model, n_algebraic, scheme, count, name)
      type(traced_model_t), pointer, intent(in) :: model
      integer, intent(in) :: n_algebraic, scheme, count
      character(*), intent(in) :: name
      real(wp), parameter :: delta = 1.0e-5_wp
      class(lane_steps_t), allocatable :: steps
      real(wp), dimension(model%n_out, count) :: w, weights, ends, up, down, moved
      real(wp), allocatable, dimension(:, :, :) :: exact, above, below
      real(wp), allocatable :: first(:), second(:)
      integer :: n, i, k

      call make_steps(model, n_algebraic, scheme, steps)
      n = model%n_out
      w = 1 + reshape(scattered(size(w), 1), shape(w))/5
      weights = reshape(scattered(size(w), 2), shape(w))
      call take(steps, w, weights, ends, exact)
      allocate (first(0), second(0))
      do i = 1, n
         moved = w
         moved(i, :) = w(i, :) + delta
         call take(steps, moved, weights, up, above)
         moved(i, :) = w(i, :) - delta
         call take(steps, moved, weights, down, below)
         first = [first, (up - down)/(2*delta) - exact(i, :n, :)]
         do k = 1, count
            second = [second, matmul(above(i:n, :n, k) - below(i:n, :n, k), weights(:, k))/(2*delta) &
                      - exact(i:n, n + i, k)]
         end do
      end do
      call check(maxval(abs(exact(:, n + 1:, :))) > 0.01_wp, name//": there is curvature")
      call check_small(first, 1.0e-7_wp, name//": first derivatives")
      call check_small(second, 1.0e-7_wp, name//": second derivatives")
   end subroutine check_derivatives

   !> Each step has a time and a length of its own.
   subroutine take(steps, w, weights, ends, derivatives)
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: w(:, :), weights(:, :)
      real(wp), intent(out) :: ends(:, :)
      real(wp), allocatable, intent(out) :: derivatives(:, :, :)
      real(wp) :: columns(steps%height, size(w, 2))
      integer :: k

      do k = 1, size(w, 2)
         columns(:, k) = column_of(steps, w(:, k), 0.3_wp*k, 0.02_wp*k, weights(:, k))
      end do
      allocate (derivatives(steps%shape%ld, 2*size(w, 1), size(w, 2)), source=0.0_wp)
      call steps%advance(size(w, 2), columns, ends)
      call steps%differentiate(size(w, 2), columns, derivatives)
   end subroutine take
end program check_lane_steps
