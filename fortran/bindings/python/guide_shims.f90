!> The guide's convention for `legacy.dyno`. One Python callable answers every request and takes all text.
module dynowrap_guide_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_int, c_int64_t
   use dynowrap_guide_driver, only: run_dyno
   use dynowrap_guide_options, only: options_t, read_options
   use dynowrap_guide_unknowns, only: bounds_t
   use dynowrap_guide_user, only: request_t, user_t, costi
   use dynowrap_guide_workspace, only: admit
   use dynowrap_kinds, only: wp
   use dynowrap_model_shims, only: model_at
   use dynowrap_python_host, only: call_python, python_monitor, python_monitor_t
   implicit none (type, external)
   private
   public :: guide_admit, guide_run

   !> A request's last three bits are one of these or a routine's number; the others hold xupt and the flag.
   integer, parameter :: send_line = 4, send_message = 5

   type, extends(user_t) :: python_user_t
      integer(c_int64_t) :: callable = 0
   contains
      procedure :: answer, write_line
   end type python_user_t
contains
   recursive subroutine guide_admit(callable, task, nsta, ncont, npar, ntime, ncst, ncste, info, rw, nrw, niw, nlw, &
                                    nrw_needed, niw_needed, nlw_needed, ifail) bind(c)
      integer(c_int64_t), intent(in) :: callable
      integer(c_int), intent(in) :: task, nsta, ncont, npar, ntime, ncst, ncste, info(16), nrw, niw, nlw
      real(c_double), intent(in) :: rw(5)
      integer(c_int), intent(out) :: nrw_needed, niw_needed, nlw_needed, ifail
      type(options_t) :: options
      character(len=:), allocatable :: complaint
      integer :: needed(3), ignored

      call admit(task, [nsta, ncont, npar, ntime, ncst, ncste], info, rw, [nrw, niw, nlw], options, needed, ifail, &
                 complaint)
      nrw_needed = needed(1)
      niw_needed = needed(2)
      nlw_needed = needed(3)
      if (allocated(complaint)) call send(callable, send_message, complaint, ignored)
   end subroutine guide_admit

   !> Only for arguments that `guide_admit` accepted. `tapes` has the handles for `user_t%traced`, or 0.
   recursive subroutine guide_run(callable, time_left, quiet_time, task, nsta, ncont, npar, ntime, ncst, ncste, info, &
                                  has_integrands, n_tapes, tapes, n_rows, ista, n, unknowns, lower, upper, nrw, rw, &
                                  niw, iw, nlw, lw, ifail) bind(c)
      !f2py threadsafe
      integer(c_int64_t), intent(in) :: callable
      real(c_double), intent(in) :: time_left, quiet_time
      integer(c_int), intent(in) :: task, nsta, ncont, npar, ntime, ncst, ncste, info(16)
      integer(c_int), intent(in) :: n_tapes, n_rows, ista(n_rows), n, nrw, niw, nlw
      logical(c_bool), intent(in) :: has_integrands
      integer(c_int64_t), intent(in) :: tapes(n_tapes)
      real(c_double), intent(in) :: lower(n), upper(n)
      real(c_double), intent(inout) :: unknowns(n), rw(nrw)
      integer(c_int), intent(inout) :: iw(niw), lw(nlw)
      integer(c_int), intent(out) :: ifail
      type(python_user_t), target :: user
      type(python_monitor_t), target :: monitor
      type(options_t) :: options
      character(len=:), allocatable :: message
      logical :: flags(nlw)
      integer :: k

      user%callable = callable
      user%has_integrands = has_integrands
      allocate (user%traced(n_tapes))
      do k = 1, n_tapes
         user%traced(k)%model => model_at(tapes(k))
      end do
      monitor = python_monitor(0_c_int64_t, time_left, quiet_time)
      flags = .false.
      call read_options([nsta, ncont, npar, ntime, ncst, ncste], info, rw(:5), options, message)
      call run_dyno(task, options, ista, unknowns, bounds_t(lower, upper), user, monitor, rw, iw, flags, ifail, message)
      lw = merge(1, 0, flags)
      call send(callable, send_message, message, k)
   end subroutine guide_run

   recursive subroutine answer(self, request, z, sys, status)
      class(python_user_t), intent(inout) :: self
      type(request_t), intent(in) :: request
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: sys(:)
      integer, intent(out) :: status

      associate (code => request%routine + 8*(request%xupt + 4*(request%flag + 3)))
         if (request%routine == costi) then
            call call_python(self%callable, code, [z, real(request%nti, wp)], sys, status)
         else
            call call_python(self%callable, code, z, sys, status)
         end if
      end associate
   end subroutine answer

   recursive subroutine write_line(self, line, status)
      class(python_user_t), intent(inout) :: self
      character(len=*), intent(in) :: line
      integer, intent(out) :: status

      call send(self%callable, send_line, line, status)
   end subroutine write_line

   !> Text travels as character codes, since the way into Python carries only numbers.
   recursive subroutine send(callable, request, string, status)
      integer(c_int64_t), intent(in) :: callable
      integer, intent(in) :: request
      character(len=*), intent(in) :: string
      integer, intent(out) :: status
      real(wp) :: nothing(0)
      integer :: i

      call call_python(callable, request, [(real(iachar(string(i:i)), wp), i=1, len(string))], nothing, status)
   end subroutine send
end module dynowrap_guide_shims
