!> What DYNO and trawri do with the arrays of a Fortran 77 caller.
! allow(assumed-size, missing-intent)
module dynowrap_fixed_calls
   use, intrinsic :: iso_fortran_env, only: output_unit
   use dynowrap_fixed_routines, only: fixed_user_t, write_lines
   use dynowrap_guide_driver, only: run_dyno, run_trawri
   use dynowrap_guide_options, only: options_t, info_unit, task_optimise, task_sizes
   use dynowrap_guide_text, only: text
   use dynowrap_guide_unknowns, only: bounds_t
   use dynowrap_guide_workspace, only: admit, recall
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_bad_argument
   implicit none (type, external)
   private
   public :: fixed_dyno, fixed_trawri
contains
   !> nrw, niw and nlw have no intent: callers pass constants, except with ifail = -3.
   recursive subroutine fixed_dyno(nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ul, u, uu, pl, p, pu, &
                                   tl, t, tu, ista, rw, nrw, iw, niw, lw, nlw, rpar, ipar, ifail, info)
      integer, intent(in) :: nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ista(*), info(16)
      real(wp), intent(in) :: ul(*), uu(*), pl(*), pu(*), tl(*), tu(*)
      real(wp), intent(inout) :: u(*), p(*), t(*), rw(*)
      integer :: nrw, niw, nlw
      integer, intent(inout) :: iw(*), ifail
      logical, intent(inout) :: lw(*)
      real(wp), target, intent(inout) :: rpar(*)
      integer, target, intent(inout) :: ipar(*)
      type(fixed_user_t), target :: user
      type(monitor_t), target :: monitor
      type(options_t) :: options
      character(len=:), allocatable :: message
      real(wp), allocatable :: unknowns(:)
      real(wp) :: tolerances(5)
      integer :: task, needed(3), nu

      task = ifail
      tolerances = 0
      if (task /= task_sizes .and. nrw >= size(tolerances)) tolerances = rw(:5)
      if (task /= task_sizes .and. niw >= 1) iw(1) = 0  ! Until the workspace is filled, trawri must not trust it.
      call admit(task, [nsta, ncont, npar, ntime, ncst, ncste], info, tolerances, [nrw, niw, nlw], &
                 options, needed, ifail, message)
      if (ifail == status_ok .and. (nmcont /= max(1, ncont) .or. nmpar /= max(1, npar))) then
         ifail = status_bad_argument
         message = "nmcont and nmpar must be "//text(max(1, ncont))//" and "//text(max(1, npar))//"; got " &
                   //text(nmcont)//" and "//text(nmpar)//"."
      end if
      if (ifail == status_ok .and. task == task_sizes) then
         nrw = needed(1)
         niw = needed(2)
         nlw = needed(3)
         return
      else if (ifail == status_ok) then
         nu = ncont*ntime
         allocate (unknowns, source=[t(:ntime), u(:nu), p(:npar)])
         call user%connect(options, rpar(1), ipar(1))
         call run_dyno(task, options, ista(:ncst + 1), unknowns, &
                       bounds_t([tl(:ntime), ul(:nu), pl(:npar)], [tu(:ntime), uu(:nu), pu(:npar)]), user, monitor, &
                       rw(:needed(1)), iw(:needed(2)), lw(:needed(3)), ifail, message)
         if (task == task_optimise) then
            t(:ntime) = unknowns(:ntime)
            u(:nu) = unknowns(ntime + 1:ntime + nu)
            p(:npar) = unknowns(ntime + nu + 1:)
         end if
         if (ifail /= status_bad_argument) return
      end if
      call write_lines(merge(info(info_unit), output_unit, info(info_unit) > 0), "DYNO: "//message)
   end subroutine fixed_dyno

   recursive subroutine fixed_trawri(rw, iw, rpar, ipar)
      real(wp), intent(in) :: rw(*)
      integer, intent(in) :: iw(*)
      real(wp), target, intent(inout) :: rpar(*)
      integer, target, intent(inout) :: ipar(*)
      type(fixed_user_t), target :: user
      type(options_t) :: options
      real(wp), allocatable :: unknowns(:)
      integer, allocatable :: ista(:)

      call recall(rw, iw, options, ista, unknowns)
      if (allocated(ista)) then
         call user%connect(options, rpar(1), ipar(1))
         call run_trawri(options, ista, unknowns, user)
      else
         call write_lines(output_unit, "trawri: the workspace holds no result. Pass the rw and iw that DYNO filled.")
      end if
   end subroutine fixed_trawri
end module dynowrap_fixed_calls
