!> The dyno engine, on a problem that Python holds. NaN asks for the default rtol or atol.
module dynowrap_dyno_engine_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_int, c_int64_t
   use dynowrap_dyno_search, only: solve_by_dyno
   use dynowrap_dyno_task, only: dyno_options_t, task_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_problem_shims, only: held_problem_t, problem_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_sites, only: on_path, site_t
   use dynowrap_dyno_sizes, only: pass_t
   use dynowrap_dyno_trials, only: accuracy_t
   implicit none (type, external)
   private
   public :: cvp_solve, cvp_gradients
contains
   !> Sites of paths are columns (row, interval, place). As many are returned as there is `room` for.
   recursive subroutine cvp_solve(handle, tolerance, rtol, atol, max_step, max_iterations, max_iterations_per_start, &
                                  may_jump, may_kink, n, earlier, room, polls, observer, time_left, quiet_time, count, &
                                  columns, polls_left) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: max_iterations, max_iterations_per_start, n, room
      real(c_double), intent(in) :: tolerance, rtol, atol, max_step, earlier(3, n), polls, time_left, quiet_time
      logical(c_bool), intent(in) :: may_jump, may_kink
      integer(c_int), intent(out) :: count
      real(c_double), intent(out) :: columns(3, room), polls_left
      type(held_problem_t), pointer :: held
      type(python_monitor_t), target :: monitor
      type(site_t), allocatable :: sites(:)
      integer :: k

      held => problem_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      monitor%polls_left = polls
      sites = [(site_t(on_path, nint(earlier(1, k)), nint(earlier(2, k)), earlier(3, k)), k=1, n)]
      call solve_by_dyno(held%description, held%start, &
                         dyno_options_t(tolerance, accuracy_t(rtol, atol, max_step), max_iterations, &
                                        max_iterations_per_start, logical(may_jump), logical(may_kink)), &
                         sites, monitor, held%outcome)
      polls_left = monitor%polls_left
      count = min(size(sites), room)
      columns(1, :count) = sites(:count)%index
      columns(2, :count) = sites(:count)%interval
      columns(3, :count) = sites(:count)%place
   end subroutine cvp_solve

   !> For tests: the functionals and the adjoints' gradients at the start, with y moved by `shift`. The arrays must be
   !> large enough, and the counts tell how much of them is used.
   recursive subroutine cvp_gradients(handle, rtol, lift_every, n, scales, shift, m, values, gradients, n_unknowns, &
                                      n_functionals) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: lift_every, n, m
      real(c_double), intent(in) :: rtol, scales(n), shift(n)
      real(c_double), intent(out) :: values(m), gradients(n, m)
      integer(c_int), intent(out) :: n_unknowns, n_functionals
      real(c_double), allocatable :: found(:), by_y(:, :)
      type(held_problem_t), pointer :: held
      type(monitor_t), target :: monitor
      type(task_t), target :: task
      type(pass_t) :: base

      held => problem_at(handle)
      call task%pose(held%description, held%start, dyno_options_t(rtol), lift_every, [site_t ::], monitor)
      call task%survey(task%guess, base)
      n_unknowns = size(task%layout%unknowns)
      n_functionals = size(base%values)
      task%layout%unknowns%scale = scales(:n_unknowns)
      task%variables = task%layout%variables()
      task%settings%fall_back = .false.
      call task%gradients(task%layout%y_of(task%guess) + shift(:n_unknowns), found, by_y)
      values(:n_functionals) = found
      gradients(:n_unknowns, :n_functionals) = by_y
   end subroutine cvp_gradients
end module dynowrap_dyno_engine_shims
