!> Python callables as Fortran sees them. A callable is its `id`; Python keeps it alive meanwhile.
module dynowrap_python_host
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t, c_intptr_t
   use, intrinsic :: iso_fortran_env, only: int64
   use dynowrap_difference_model, only: difference_model_t
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_monitor, only: figures_t, monitor_t
   use dynowrap_status, only: status_ok, status_aborted, status_not_finite, status_stopped, status_time_limit
   implicit none (type, external)
   private
   public :: call_for_matrix, call_python, python_monitor

   real(wp), parameter :: seconds_between_signal_checks = 0.05_wp
   integer, parameter :: request_interruption = -1  !! In place of an iteration; as in `dynowrap._base.watch`.

   type, extends(difference_model_t), public :: python_model_t
      integer(c_int64_t) :: callable = 0
   contains
      procedure :: evaluate
   end type python_model_t

   !> Honours Ctrl-C and a time limit, and reports iterations to an observer.
   type, extends(monitor_t), public :: python_monitor_t
      real(wp) :: polls_left = huge(1.0_wp)  !! A measure of work that repeats. Using it up counts as the time limit.
      integer(c_int64_t), private :: observer = 0
      real(wp), private :: deadline = 0, next_check = 0, first_report = 0
   contains
      procedure :: poll
      procedure :: report
   end type python_monitor_t

   interface
      integer(c_int) function dynowrap_call_python(callable, request, x, n_in, y, n_out) bind(c)
         import :: c_double, c_int, c_intptr_t
         implicit none (type, external)
         integer(c_intptr_t), value :: callable
         integer(c_int), value :: request, n_in, n_out
         real(c_double), intent(in) :: x(n_in)
         real(c_double), intent(out) :: y(n_out)
      end function dynowrap_call_python

      integer(c_int) function dynowrap_check_signals() bind(c)
         import :: c_int
         implicit none (type, external)
      end function dynowrap_check_signals
   end interface
contains
   !> y = callable(request, x). With an empty y, whatever the callable returns is ignored.
   recursive subroutine call_python(callable, request, x, y, status)
      integer(c_int64_t), intent(in) :: callable
      integer, intent(in) :: request
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status  !! `status_ok`, `status_not_finite` or `status_aborted`.

      status = status_aborted
      if (dynowrap_call_python(int(callable, c_intptr_t), request, x, size(x), y, size(y)) /= 0) return
      status = merge(status_ok, status_not_finite, all_finite(y))
   end subroutine call_python

   !> The same for an array of any rank, with `count` entries in Fortran's order.
   recursive subroutine call_for_matrix(callable, request, x, count, entries, status)
      integer(c_int64_t), intent(in) :: callable
      integer, intent(in) :: request, count
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: entries(count)
      integer, intent(out) :: status

      call call_python(callable, request, x, entries, status)
   end subroutine call_for_matrix

   recursive subroutine evaluate(self, x, y, status)
      class(python_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      call call_python(self%callable, 0, x, y, status)
   end subroutine evaluate

   !> The monitor for the arguments that `dynowrap._base.watch.Watch.arguments` supplies.
   type(python_monitor_t) function python_monitor(observer, time_left, quiet_time) result(monitor)
      integer(c_int64_t), intent(in) :: observer  !! 0 for none.
      real(wp), intent(in) :: time_left, quiet_time  !! Seconds until the time limit, and until the first report.
      real(wp) :: start

      start = now()
      monitor%observer = observer
      monitor%wants_figures = observer /= 0 .and. quiet_time <= 0
      monitor%deadline = start + time_left
      monitor%first_report = start + quiet_time
      monitor%next_check = start + seconds_between_signal_checks
   end function python_monitor

   recursive subroutine poll(self, status)
      class(python_monitor_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp) :: time, nothing(0)

      time = now()
      self%polls_left = self%polls_left - 1
      if (self%verdict == status_ok .and. (time >= self%deadline &
         .or. self%polls_left < 0)) self%verdict = status_time_limit
      if (time >= self%next_check) then
         self%next_check = time + seconds_between_signal_checks
         if (dynowrap_check_signals() /= 0) self%verdict = status_aborted
         if (self%observer /= 0) then  ! Signals reach only the main thread; another is interrupted by its watch.
            call call_python(self%observer, request_interruption, [real(wp) ::], nothing, status)
            if (status == status_aborted) self%verdict = status_aborted
         end if
      end if
      status = self%verdict
   end subroutine poll

   recursive subroutine report(self, iteration, cost, violation, status)
      class(python_monitor_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: cost, violation
      integer, intent(out) :: status
      real(wp) :: wants_stop(1), time

      time = now()
      if (self%observer /= 0 .and. self%verdict == status_ok .and. time >= self%first_report) then
         associate (more => self%figures)  ! In the order of `dynowrap._base.observer.Figures`.
            call call_python(self%observer, iteration, [cost, violation, more%stationarity, more%barrier, more%step, &
                                                        more%regularisation, more%nodes], wants_stop, status)
         end associate
         self%figures = figures_t()
         if (status == status_aborted) then
            self%verdict = status_aborted
         else if (wants_stop(1) /= 0) then
            self%verdict = status_stopped
         end if
      end if
      call self%poll(status)
   end subroutine report

   real(wp) function now()
      integer(int64) :: ticks, rate

      call system_clock(ticks, rate)
      now = real(ticks, wp)/real(rate, wp)
   end function now
end module dynowrap_python_host
