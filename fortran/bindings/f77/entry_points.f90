! DYNO, DYN0 and trawri with the argument lists of the guide. Fortran 77 cannot use modules, so these are external.

! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine dyno(nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ul, u, uu, pl, p, pu, &
                          tl, t, tu, ista, rw, nrw, iw, niw, lw, nlw, rpar, ipar, ifail, info)
   use dynowrap_fixed_calls, only: fixed_dyno
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   integer :: nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ista(*), nrw, iw(*), niw, nlw, ipar(*), ifail
   integer :: info(16)
   real(wp) :: ul(*), u(*), uu(*), pl(*), p(*), pu(*), tl(*), t(*), tu(*), rw(*), rpar(*)
   logical :: lw(*)

   call fixed_dyno(nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ul, u, uu, pl, p, pu, &
                   tl, t, tu, ista, rw, nrw, iw, niw, lw, nlw, rpar, ipar, ifail, info)
end subroutine dyno

! The spelling with a zero, which copies of the guide show.
! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine dyn0(nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ul, u, uu, pl, p, pu, &
                          tl, t, tu, ista, rw, nrw, iw, niw, lw, nlw, rpar, ipar, ifail, info)
   use dynowrap_fixed_calls, only: fixed_dyno
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   integer :: nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ista(*), nrw, iw(*), niw, nlw, ipar(*), ifail
   integer :: info(16)
   real(wp) :: ul(*), u(*), uu(*), pl(*), p(*), pu(*), tl(*), t(*), tu(*), rw(*), rpar(*)
   logical :: lw(*)

   call fixed_dyno(nsta, ncont, nmcont, npar, nmpar, ntime, ncst, ncste, ul, u, uu, pl, p, pu, &
                   tl, t, tu, ista, rw, nrw, iw, niw, lw, nlw, rpar, ipar, ifail, info)
end subroutine dyn0

! allow(procedure-not-in-module, assumed-size, missing-intent)
recursive subroutine trawri(rw, iw, rpar, ipar)
   use dynowrap_fixed_calls, only: fixed_trawri
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   real(wp) :: rw(*), rpar(*)
   integer :: iw(*), ipar(*)

   call fixed_trawri(rw, iw, rpar, ipar)
end subroutine trawri
