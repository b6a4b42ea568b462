!> The SQP methods on Python functions.
module dynowrap_sqp_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_int, c_int64_t
   use dynowrap_difference_program, only: difference_program_t
   use dynowrap_kinds, only: wp
   use dynowrap_nonlinear_program, only: sqp_options_t, sqp_result_t
   use dynowrap_python_host, only: call_python, python_monitor, python_monitor_t
   use dynowrap_sqp, only: solve_sqp
   use dynowrap_status, only: status_ok, status_stopped, status_too_large
   implicit none (type, external)
   private
   public :: sqp_minimize

   !> The requests of `dynowrap._scipy.sqp.program.Program`.
   integer, parameter :: all_values = 0, differenced_values = 1, given_gradients = 2, iteration_ended = 3

   type, extends(difference_program_t) :: python_program_t
      integer(c_int64_t) :: callable = 0
   contains
      procedure :: evaluate
      procedure :: known_gradients
      procedure :: iterated
   end type python_program_t
contains
   recursive subroutine evaluate(self, x, only_differenced, y, status)
      class(python_program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      logical, intent(in) :: only_differenced
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      call call_python(self%callable, merge(differenced_values, all_values, only_differenced), x, y, status)
   end subroutine evaluate

   recursive subroutine known_gradients(self, x, gradient, normals, status)
      class(python_program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: gradient(:), normals(:, :)
      integer, intent(out) :: status
      real(wp), allocatable :: rows(:)
      integer :: i

      allocate (rows(size(x) + size(normals)), stat=status)
      if (status /= 0) status = status_too_large
      if (status == status_ok) call call_python(self%callable, given_gradients, x, rows, status)
      if (status /= status_ok) return
      gradient = rows(:size(x))
      do i = 1, size(normals, 2)
         normals(:, i) = rows(i*size(x) + 1:(i + 1)*size(x))
      end do
   end subroutine known_gradients

   recursive subroutine iterated(self, iteration, x, cost, constraints, status)
      class(python_program_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: x(:), cost, constraints(:)
      integer, intent(out) :: status
      real(wp) :: wants_stop(1)

      associate (unused => constraints)
      end associate
      call call_python(self%callable, iteration_ended, [real(iteration, wp), cost, x], wants_stop, status)
      if (status /= status_ok) return
      if (wants_stop(1) /= 0) status = status_stopped
   end subroutine iterated

   !> The rows are the cost, then the constraints.
   recursive subroutine sqp_minimize(callable, n, guess, lower, upper, absolute_steps, relative_steps, central, rows, &
                                     differenced, equalities, method, tolerance, noise, max_iterations, &
                                     max_line_search, observer, time_left, quiet_time, status, x, cost, gradient, &
                                     multipliers, conflicting, violation, stationarity, iterations, gradients) bind(c)
      integer(c_int64_t), intent(in) :: callable, observer
      integer(c_int), intent(in) :: n, rows, differenced(rows), equalities, method, max_iterations, max_line_search
      real(c_double), intent(in) :: guess(n), lower(n), upper(n), absolute_steps(n), relative_steps(n)
      logical(c_bool), intent(in) :: central
      real(c_double), intent(in) :: tolerance, noise, time_left, quiet_time
      real(c_double), intent(out) :: x(n), cost, gradient(n), multipliers(rows), violation, stationarity
      integer(c_int), intent(out) :: status, conflicting(rows), iterations, gradients
      type(python_program_t) :: problem
      type(python_monitor_t), target :: monitor
      type(sqp_options_t) :: options
      type(sqp_result_t) :: outcome

      monitor = python_monitor(observer, time_left, quiet_time)
      problem = python_program_t(n_constraints=rows - 1, n_equalities=equalities, lower=lower, upper=upper, &
                                 differenced=differenced /= 0, central=central, noise=noise, &
                                 absolute_steps=absolute_steps, relative_steps=relative_steps, callable=callable)
      problem%monitor => monitor
      options = sqp_options_t(method=method, tolerance=tolerance, noise=noise, max_iterations=max_iterations, &
                              max_line_search=max_line_search, returns_hessian=.false.)
      call solve_sqp(problem, guess, options, monitor, outcome)
      x = outcome%x
      gradient = outcome%gradient
      multipliers = [1.0_wp, outcome%multipliers]
      conflicting = merge(1, 0, [.false., outcome%conflicting])
      status = outcome%status
      cost = outcome%cost
      violation = outcome%violation
      stationarity = outcome%stationarity
      iterations = outcome%iterations
      gradients = outcome%n_gradients
   end subroutine sqp_minimize
end module dynowrap_sqp_shims
