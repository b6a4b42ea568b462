! DVODE, DDASSL, SLSQP and the deck programs with their original argument lists. Fortran 77 cannot use modules, so
! these are external. None calls another, so a program may define any of the names itself.

! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine dvode(f, neq, y, t, tout, itol, rtol, atol, itask, istate, iopt, rwork, lrw, iwork, liw, jac, mf, &
                           rpar, ipar)
   use dynowrap_classic_calls, only: tell_for_dvode, this_thread, thread_t
   use dynowrap_classic_routines, only: f_jacobian_routine, f_routine, fixed_ode_t, lent_arrays_t
   use dynowrap_dvode_call, only: call_dvode
   use dynowrap_dvode_setup, only: dvode_memory_t
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   procedure(f_routine) :: f
   procedure(f_jacobian_routine) :: jac
   integer :: neq, itol, itask, istate, iopt, lrw, liw, mf
   real(wp) :: t, tout, rtol(*), atol(*)
   real(wp), target :: y(neq), rwork(*), rpar(1)
   integer, target :: iwork(*), ipar(1)
   type(thread_t), pointer :: thread
   type(dvode_memory_t) :: memory
   type(fixed_ode_t) :: system
   character(len=:), allocatable :: message

   if (istate < 0) then
      call tell_for_dvode("DVODE", "called again with a negative ISTATE, as if in an endless loop; the program stops")
      stop
   end if
   system%f => f
   system%jac => jac
   system%lent = lent_arrays_t(y=y, rpar=rpar, ipar=ipar)
   thread => this_thread()
   memory = thread%dvode  ! A copy, since F may call DVODE for a problem of its own.
   call call_dvode(system, memory, neq, y, t, tout, itol, rtol, atol, itask, istate, iopt, rwork, lrw, iwork, liw, mf, &
                   message)
   thread%dvode = memory
   if (allocated(message)) call tell_for_dvode("DVODE", message)
end subroutine dvode

! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine dvindy(t, k, yh, nyh, dky, iflag)
   use dynowrap_classic_calls, only: tell_for_dvode, this_thread, thread_t
   use dynowrap_dvode_call, only: call_dvindy
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   integer :: k, nyh, iflag
   real(wp) :: t, yh(*), dky(*)
   type(thread_t), pointer :: thread
   character(len=:), allocatable :: message

   thread => this_thread()
   call call_dvindy(thread%dvode, t, k, yh, nyh, dky, iflag, message)
   if (allocated(message)) call tell_for_dvode("DVINDY", message)
end subroutine dvindy

! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine dvsrco(rsav, isav, job)
   use dynowrap_classic_calls, only: this_thread, thread_t
   use dynowrap_dvode_setup, only: integers_in_memory, reals_in_memory
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   real(wp) :: rsav(reals_in_memory)
   integer :: isav(integers_in_memory), job
   integer, parameter :: restoring = 2
   type(thread_t), pointer :: thread

   thread => this_thread()
   if (job == restoring) then
      thread%dvode%r = transfer(rsav, thread%dvode%r)
      thread%dvode%i = transfer(isav, thread%dvode%i)
   else
      rsav = transfer(thread%dvode%r, rsav)
      isav = transfer(thread%dvode%i, isav)
   end if
end subroutine dvsrco

! allow(procedure-not-in-module)
recursive subroutine xsetf(mflag)
   use dynowrap_classic_calls, only: this_thread, thread_t
   implicit none (type, external)
   integer, intent(in) :: mflag
   type(thread_t), pointer :: thread

   thread => this_thread()
   if (mflag == 0 .or. mflag == 1) thread%silent = mflag == 0
end subroutine xsetf

! allow(procedure-not-in-module)
recursive subroutine xsetun(lun)
   use dynowrap_classic_calls, only: this_thread, thread_t
   implicit none (type, external)
   integer, intent(in) :: lun
   type(thread_t), pointer :: thread

   thread => this_thread()
   if (lun > 0) thread%unit = lun
end subroutine xsetun

! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine ddassl(res, neq, t, y, yprime, tout, info, rtol, atol, idid, rwork, lrw, iwork, liw, &
                            rpar, ipar, jac)
   use, intrinsic :: iso_fortran_env, only: output_unit
   use dynowrap_classic_calls, only: tell
   use dynowrap_classic_routines, only: fixed_dae_t, lent_arrays_t, res_jacobian_routine, res_routine
   use dynowrap_ddassl_call, only: call_ddassl
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   procedure(res_routine) :: res
   procedure(res_jacobian_routine) :: jac
   integer :: neq, info(*), idid, lrw, liw
   real(wp) :: t, tout, rtol(*), atol(*)
   real(wp), target :: y(neq), yprime(neq), rwork(*), rpar(1)
   integer, target :: iwork(*), ipar(1)
   type(fixed_dae_t) :: system
   character(len=:), allocatable :: message

   if (info(1) == -1) then
      call tell(output_unit, "DDASSL", "called again with INFO(1) = -1, as if in an endless loop; the program stops")
      stop
   end if
   system%res => res
   system%jac => jac
   system%lent = lent_arrays_t(y, yprime, rpar, ipar)
   call call_ddassl(system, neq, t, y, yprime, tout, info, rtol, atol, idid, rwork, lrw, iwork, liw, message)
   if (allocated(message)) call tell(output_unit, "DDASSL", message)
end subroutine ddassl

! The run marks what is unknown with NaN, which must not halt a program that was compiled with traps.
! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine slsqp(m, meq, la, n, x, xl, xu, f, c, g, a, acc, iter, mode, w, l_w, jw, l_jw)
   use, intrinsic :: ieee_exceptions, only: ieee_all, ieee_get_status, ieee_set_halting_mode, ieee_set_status, &
                                            ieee_status_type
   use dynowrap_kinds, only: wp
   use dynowrap_slsqp_call, only: call_slsqp
   implicit none (type, external)
   integer :: m, meq, la, n, iter, mode, l_w, l_jw, jw(l_jw)
   real(wp) :: x(*), xl(*), xu(*), f, c(*), g(*), a(*), acc, w(*)
   type(ieee_status_type) :: callers_status

   call ieee_get_status(callers_status)
   call ieee_set_halting_mode(ieee_all, .false.)
   call call_slsqp(m, meq, la, n, x, xl, xu, f, c, g, a, acc, iter, mode, w, l_w, size(jw))
   call ieee_set_status(callers_status)
end subroutine slsqp

! allow(procedure-not-in-module)
subroutine seek()
   use dynowrap_deck_calls, only: run_deck
   implicit none (type, external)

   call run_deck("seek")
end subroutine seek

! allow(procedure-not-in-module)
subroutine tpseek()
   use dynowrap_deck_calls, only: run_deck
   implicit none (type, external)

   call run_deck("tpseek")
end subroutine tpseek

! allow(procedure-not-in-module)
subroutine prseek()
   use dynowrap_deck_calls, only: run_deck
   implicit none (type, external)

   call run_deck("prseek")
end subroutine prseek
