!> The SQP methods on Python functions.
module dynowrap_sqp_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use dynowrap_difference_program, only: difference_program_t
   use dynowrap_kinds, only: wp
   use dynowrap_nonlinear_program, only: sqp_options_t, sqp_result_t
   use dynowrap_python_host, only: call_python, python_monitor, python_monitor_t
   use dynowrap_sqp, only: solve_sqp
   use dynowrap_status, only: status_ok, status_stopped, status_too_large
   implicit none (type, external)
   private
   public :: sqp_minimize

   !> The requests of `dynowrap._sqp.program.Program`.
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

   !> counts: method, equalities, most iterations, most line-search evaluations, central differences.
   !> figures: cost, violation, stationarity. tally: status, iterations, gradients.
   recursive subroutine sqp_minimize(callable, n, guess, lower, upper, absolute_steps, relative_steps, rows, &
                                     differenced, counts, tolerance, noise, observer, time_left, quiet_time, x, &
                                     gradient, multipliers, conflicting, figures, tally) bind(c)
      integer(c_int64_t), intent(in) :: callable, observer
      integer(c_int), intent(in) :: n, rows, differenced(rows), counts(5)
      real(c_double), intent(in) :: guess(n), lower(n), upper(n), absolute_steps(n), relative_steps(n)
      real(c_double), intent(in) :: tolerance, noise, time_left, quiet_time
      real(c_double), intent(out) :: x(n), gradient(n), multipliers(rows), figures(3)
      integer(c_int), intent(out) :: conflicting(rows), tally(3)
      type(python_program_t) :: problem
      type(python_monitor_t), target :: monitor
      type(sqp_options_t) :: options
      type(sqp_result_t) :: outcome

      monitor = python_monitor(observer, time_left, quiet_time)
      problem = python_program_t(n_constraints=rows - 1, n_equalities=counts(2), lower=lower, upper=upper, &
                                 differenced=differenced /= 0, central=counts(5) /= 0, noise=noise, &
                                 absolute_steps=absolute_steps, relative_steps=relative_steps, callable=callable)
      problem%monitor => monitor
      options = sqp_options_t(method=counts(1), tolerance=tolerance, noise=noise, max_iterations=counts(3), &
                              max_line_search=counts(4), returns_hessian=.false.)
      call solve_sqp(problem, guess, options, monitor, outcome)
      x = outcome%x
      gradient = outcome%gradient
      multipliers = [1.0_wp, outcome%multipliers]
      conflicting = merge(1, 0, [.false., outcome%conflicting])
      figures = [outcome%cost, outcome%violation, outcome%stationarity]
      tally = [outcome%status, outcome%iterations, outcome%n_gradients]
   end subroutine sqp_minimize
end module dynowrap_sqp_shims
