!> IPF1, as its author published it and as an engine.
module dynowrap_ipf1_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_int, c_int64_t
   use dynowrap_fletcher_reeves, only: descent_t
   use dynowrap_ipf1, only: penalty_functional_t, schedule_t
   use dynowrap_ipf1_engine, only: ipf1_engine_t
   use dynowrap_linearisation, only: linearisation_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_problem_shims, only: held_problem_t, problem_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_judge, only: standard_t
   implicit none (type, external)
   private
   public :: ipf1_published, ipf1_solve
contains
   subroutine attach(linearisation, model, jacobian)
      type(linearisation_t), intent(out) :: linearisation
      integer(c_int64_t), intent(in) :: model, jacobian

      if (model /= 0) linearisation%model => model_at(model)
      if (jacobian /= 0) linearisation%derivative => model_at(jacobian)
   end subroutine attach

   !> Each function arrives as two handles: its model, and that of its Jacobian; 0 for none. The states lie on the
   !> mesh, and the controls on its Gauss points. `history` has a column (C, P, D, iterations) for each of the `rounds`.
   recursive subroutine ipf1_published(f, f_jacobian, running, running_jacobian, final, final_jacobian, n, x0, nodes, &
                                       mesh, x_guess, m, points, u_guess, most_rounds, penalties, tolerances, &
                                       relative, enough, step, max_iterations, observer, time_left, quiet_time, &
                                       states, controls, history, rounds, evaluations, status) bind(c)
      integer(c_int64_t), intent(in) :: f, f_jacobian, running, running_jacobian, final, final_jacobian, observer
      integer(c_int), intent(in) :: n, nodes, m, points, most_rounds, max_iterations
      real(c_double), intent(in) :: x0(n), mesh(nodes), x_guess(n, nodes), u_guess(m, points)
      real(c_double), intent(in) :: penalties(most_rounds), tolerances(most_rounds), enough, step, time_left, quiet_time
      logical(c_bool), intent(in) :: relative
      real(c_double), intent(out) :: states(n, nodes), controls(m, points), history(4, most_rounds)
      integer(c_int), intent(out) :: rounds, evaluations, status
      type(penalty_functional_t) :: functional
      type(python_monitor_t), target :: monitor
      type(descent_t) :: descent

      monitor = python_monitor(observer, time_left, quiet_time)
      call attach(functional%dynamics, f, f_jacobian)
      call attach(functional%running_cost, running, running_jacobian)
      call attach(functional%final_cost, final, final_jacobian)
      functional%x0 = x0
      states = x_guess
      controls = u_guess
      descent = descent_t(step=step, max_iterations=max_iterations)
      call functional%follow(schedule_t(penalties, tolerances, logical(relative), enough), mesh, states, controls, &
                             descent, monitor, history, rounds, status)
      evaluations = descent%evaluations
   end subroutine ipf1_published

   !> `handle` holds the start and gets the outcome; `twin` is the same problem again.
   recursive subroutine ipf1_solve(handle, twin, tolerance, rtol, atol, max_step, max_iterations, points, times, n, &
                                   states, observer, time_left, quiet_time) bind(c)
      integer(c_int64_t), intent(in) :: handle, twin, observer
      integer(c_int), intent(in) :: max_iterations, points, n
      real(c_double), intent(in) :: tolerance, rtol, atol, max_step, times(points), states(n, points)
      real(c_double), intent(in) :: time_left, quiet_time
      type(held_problem_t), pointer :: held, other
      type(python_monitor_t), target :: monitor
      type(ipf1_engine_t) :: engine

      held => problem_at(handle)
      other => problem_at(twin)
      monitor = python_monitor(observer, time_left, quiet_time)
      engine%simulated => held%description
      engine%penalised => other%description
      engine%start = held%start
      engine%standard = standard_t(rtol=rtol, atol=atol, max_step=max_step)
      engine%tolerance = tolerance
      engine%descent%max_iterations = max_iterations
      call engine%solve(times, states, monitor, held%outcome)
   end subroutine ipf1_solve
end module dynowrap_ipf1_shims
