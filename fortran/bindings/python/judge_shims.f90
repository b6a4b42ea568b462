!> `simulate`, and the judge by itself, on a problem that Python holds. An `atol` of 0 follows the states.
module dynowrap_judge_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use dynowrap_judge, only: judge, objection_t, standard_t
   use dynowrap_problem_shims, only: held_problem_t, problem_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_simulation, only: simulate
   implicit none (type, external)
   private
   public :: problem_simulate, problem_judge
contains
   recursive subroutine problem_simulate(handle, rtol, atol, max_step, polls, observer, time_left, quiet_time) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      real(c_double), intent(in) :: rtol, atol, max_step, polls, time_left, quiet_time
      type(held_problem_t), pointer :: held
      type(python_monitor_t), target :: monitor

      held => problem_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      monitor%polls_left = polls
      call simulate(held%description, held%start, standard_t(0, rtol, atol, max_step), monitor, held%outcome)
   end subroutine problem_simulate

   !> The verdict on any point, whatever found it.
   recursive subroutine problem_judge(handle, rtol, points, grid, n_x, states, width, coefficients, n_p, p, cost, &
                                      observer, time_left, quiet_time, ratio) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: points, n_x, width, n_p
      real(c_double), intent(in) :: rtol, grid(points), states(n_x, points), coefficients(width, points - 1), p(n_p)
      real(c_double), intent(in) :: cost, time_left, quiet_time
      real(c_double), intent(out) :: ratio
      type(held_problem_t), pointer :: held
      type(python_monitor_t), target :: monitor
      type(objection_t) :: objection

      held => problem_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      held%outcome%grid = grid
      held%outcome%states = states
      held%outcome%coefficients = coefficients
      held%outcome%p = p
      held%outcome%cost = cost
      call judge(held%description, held%start, standard_t(rtol=rtol), monitor, held%outcome, objection)
      ratio = objection%ratio
   end subroutine problem_judge
end module dynowrap_judge_shims
