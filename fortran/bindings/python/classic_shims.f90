!> DVODE, DVINDY, DDASSL and SLSQP on Python's arrays and callbacks.
module dynowrap_classic_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use dynowrap_ddassl_call, only: call_ddassl
   use dynowrap_ddassl_system, only: ddassl_system_t
   use dynowrap_dvode_call, only: call_dvindy, call_dvode
   use dynowrap_dvode_setup, only: dvode_memory_t
   use dynowrap_dvode_system, only: dvode_system_t
   use dynowrap_kinds, only: wp
   use dynowrap_python_host, only: call_for_matrix, call_python
   use dynowrap_slsqp_call, only: call_slsqp
   use dynowrap_status, only: must_unwind, status_ok
   implicit none (type, external)
   private
   public :: classic_dvode, classic_dvindy, classic_dvode_sizes, classic_ddassl, classic_slsqp

   !> The requests of `dynowrap.legacy._classic.routines.Routines`.
   integer, parameter :: request_values = 0, request_jacobian = 1, request_message = 2

   !> The callable takes [t, y] for F, and [t, y, ML, MU, NROWPD] for JAC.
   type, extends(dvode_system_t) :: python_ode_t
      integer(c_int64_t) :: callable = 0
   contains
      procedure :: rhs
      procedure :: call_jacobian => call_f_jacobian
   end type python_ode_t

   !> The callable takes [t, y, y'] and gives [DELTA, IRES] for RES. For JAC it takes [t, y, y', CJ, rows of PD].
   type, extends(ddassl_system_t) :: python_dae_t
      integer(c_int64_t) :: callable = 0
   contains
      procedure :: residual
      procedure :: call_jacobian => call_res_jacobian
   end type python_dae_t
contains
   !> `memory` holds the bytes of a `dvode_memory_t`, in as many words as `classic_dvode_sizes` says.
   recursive subroutine classic_dvode(callable, words, memory, neq, ny, y, t, tout, itol, nr, rtol, na, atol, itask, &
                                      istate, iopt, reals, rwork, lrw, integers, iwork, liw, mf, t_out, &
                                      istate_out) bind(c)
      integer(c_int64_t), intent(in) :: callable
      integer(c_int), intent(in) :: words, neq, ny, itol, nr, na, itask, istate, iopt, reals, lrw, integers, liw, mf
      integer(c_int), intent(inout) :: memory(words), iwork(integers)
      real(c_double), intent(inout) :: y(ny), rwork(reals)
      real(c_double), intent(in) :: t, tout, rtol(nr), atol(na)
      real(c_double), intent(out) :: t_out
      integer(c_int), intent(out) :: istate_out
      type(python_ode_t) :: system
      type(dvode_memory_t) :: kept
      character(len=:), allocatable :: message

      system%callable = callable
      kept = transfer(memory, kept)
      t_out = t
      istate_out = istate
      call call_dvode(system, kept, neq, y, t_out, tout, itol, rtol, atol, itask, istate_out, iopt, rwork, lrw, iwork, &
                      liw, mf, message)
      memory = transfer(kept, memory)
      if (allocated(message)) call send(callable, message)
   end subroutine classic_dvode

   subroutine classic_dvode_sizes(words) bind(c)
      integer(c_int), intent(out) :: words

      words = storage_size(dvode_memory_t())/storage_size(words)
   end subroutine classic_dvode_sizes

   recursive subroutine classic_dvindy(callable, words, memory, t, k, cells, yh, nyh, ny, dky, iflag) bind(c)
      integer(c_int64_t), intent(in) :: callable
      integer(c_int), intent(in) :: words, memory(words), k, cells, nyh, ny
      real(c_double), intent(in) :: t, yh(cells)
      real(c_double), intent(inout) :: dky(ny)
      integer(c_int), intent(out) :: iflag
      character(len=:), allocatable :: message

      call call_dvindy(transfer(memory, dvode_memory_t()), t, k, yh, nyh, dky, iflag, message)
      if (allocated(message)) call send(callable, message)
   end subroutine classic_dvindy

   recursive subroutine classic_ddassl(callable, neq, t, ny, y, nyp, yprime, tout, entries, info, nr, rtol, na, atol, &
                                       reals, rwork, lrw, integers, iwork, liw, t_out, idid) bind(c)
      integer(c_int64_t), intent(in) :: callable
      integer(c_int), intent(in) :: neq, ny, nyp, entries, nr, na, reals, lrw, integers, liw
      real(c_double), intent(in) :: t, tout
      real(c_double), intent(inout) :: y(ny), yprime(nyp), rtol(nr), atol(na), rwork(reals)
      integer(c_int), intent(inout) :: info(entries), iwork(integers)
      real(c_double), intent(out) :: t_out
      integer(c_int), intent(out) :: idid
      type(python_dae_t) :: system
      character(len=:), allocatable :: message

      system%callable = callable
      t_out = t
      call call_ddassl(system, neq, t_out, y, yprime, tout, info, rtol, atol, idid, rwork, lrw, iwork, liw, message)
      if (allocated(message)) call send(callable, message)
   end subroutine classic_ddassl

   subroutine classic_slsqp(m, meq, la, n, nx, x, nl, xl, nu, xu, f, nc, c, ng, g, na, a, acc, iter, mode, reals, w, &
                            l_w, l_jw, f_out, acc_out, iter_out, mode_out) bind(c)
      integer(c_int), intent(in) :: m, meq, la, n, nx, nl, nu, nc, ng, na, iter, mode, reals, l_w, l_jw
      real(c_double), intent(inout) :: x(nx), c(nc), w(reals)
      real(c_double), intent(in) :: xl(nl), xu(nu), f, g(ng), a(na), acc
      real(c_double), intent(out) :: f_out, acc_out
      integer(c_int), intent(out) :: iter_out, mode_out

      f_out = f
      acc_out = acc
      iter_out = iter
      mode_out = mode
      call call_slsqp(m, meq, la, n, x, xl, xu, f_out, c, g, a, acc_out, iter_out, mode_out, w, l_w, l_jw)
   end subroutine classic_slsqp

   !> Text for the user to read, as character codes.
   recursive subroutine send(callable, message)
      integer(c_int64_t), intent(in) :: callable
      character(len=*), intent(in) :: message
      real(wp) :: nothing(0)
      integer :: k, status

      call call_python(callable, request_message, [(real(iachar(message(k:k)), wp), k=1, len(message))], &
                       nothing, status)
   end subroutine send

   recursive subroutine rhs(self, t, y, f, status)
      class(python_ode_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      call call_python(self%callable, request_values, [t, y], f, status)
   end subroutine rhs

   recursive subroutine call_f_jacobian(self, t, y, ml, mu, pd, status)
      class(python_ode_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:)
      integer, intent(in) :: ml, mu
      real(wp), contiguous, intent(inout) :: pd(:, :)
      integer, intent(out) :: status

      call call_for_matrix(self%callable, request_jacobian, [t, y, real([ml, mu, size(pd, 1)], wp)], size(pd), pd, &
                           status)
   end subroutine call_f_jacobian

   recursive subroutine residual(self, t, y, slope, delta, ires, status)
      class(python_dae_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), slope(:)
      real(wp), contiguous, intent(out) :: delta(:)
      integer, intent(inout) :: ires
      integer, intent(out) :: status
      real(wp) :: answer(size(y) + 1)

      call call_python(self%callable, request_values, [t, y, slope], answer, status)
      if (must_unwind(status)) return
      delta = answer(:size(y))
      ires = int(answer(size(answer)))
      status = status_ok
   end subroutine residual

   recursive subroutine call_res_jacobian(self, t, y, slope, pd, cj, status)
      class(python_dae_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), slope(:), cj
      real(wp), contiguous, intent(inout) :: pd(:, :)
      integer, intent(out) :: status

      call call_for_matrix(self%callable, request_jacobian, [t, y, slope, cj, real(size(pd, 1), wp)], size(pd), pd, &
                           status)
   end subroutine call_res_jacobian
end module dynowrap_classic_shims
