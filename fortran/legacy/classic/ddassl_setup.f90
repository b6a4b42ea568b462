!> DDASSL's options, and the layout of its work arrays.
! allow(assumed-size)
module dynowrap_ddassl_setup
   use, intrinsic :: iso_fortran_env, only: int64
   use dynowrap_guide_text, only: text
   use dynowrap_kinds, only: wp
   use dynowrap_nordsieck, only: max_bdf_order
   implicit none (type, external)
   private
   public :: read_setup, matrix_start

   enum, bind(c)  ! The entries of INFO.
      enumerator :: continuing = 1, vector_tolerances, stepwise, has_tstop, has_jacobian, banded, has_hmax, has_h0
      enumerator :: has_maxord, nonnegative, guessed_slope
   end enum
   public :: continuing, vector_tolerances, stepwise, has_tstop, has_jacobian, banded, has_h0, nonnegative
   public :: guessed_slope
   ! Slots of RWORK, then of IWORK. The stepper's scalars fill RWORK from `at_state` to the last slot.
   integer, parameter, public :: at_tstop = 1, at_hmax = 2, at_h = 3, at_tn = 4, at_hold = 7, at_state = 11, &
                                 real_slots = 40
   integer, parameter, public :: at_ml = 1, at_mu = 2, at_maxord = 3, at_next_order = 7, at_last_order = 8, &
                                 at_totals(*) = [11, 12, 13, 14, 15], integer_slots = 20

   type, public :: ddassl_setup_t
      logical :: on(guessed_slope) = .false.  !! INFO
      integer :: neq = 0, ml = 0, mu = 0, maxord = max_bdf_order
      real(wp) :: hmax = huge(1.0_wp)
   end type ddassl_setup_t
contains
   !> `fault` stays unallocated if all is legal.
   subroutine read_setup(neq, info, rwork, lrw, iwork, liw, setup, fault)
      integer, intent(in) :: neq, info(guessed_slope), lrw, iwork(*), liw
      real(wp), intent(in) :: rwork(*)
      type(ddassl_setup_t), intent(out) :: setup
      character(len=:), allocatable, intent(out) :: fault
      integer :: k

      k = findloc(info /= 0 .and. info /= 1, .true., dim=1)
      if (k > 0) fault = "INFO("//text(k)//") must be 0 or 1; got "//text(info(k))
      if (neq < 1) fault = "NEQ must be positive; got "//text(neq)
      if (liw < integer_slots + int(neq, int64)) fault = "LIW must be at least NEQ + 20; got "//text(liw)
      if (allocated(fault)) return
      setup%on = info == 1
      setup%neq = neq
      if (setup%on(banded)) setup%ml = iwork(at_ml)
      if (setup%on(banded)) setup%mu = iwork(at_mu)
      if (setup%on(has_maxord)) setup%maxord = iwork(at_maxord)
      if (min(setup%ml, setup%mu) < 0 .or. max(setup%ml, setup%mu) >= neq) then
         fault = "ML and MU must lie between 0 and NEQ - 1; got "//text(setup%ml)//" and "//text(setup%mu)
      else if (setup%maxord < 1 .or. setup%maxord > max_bdf_order) then
         fault = "MAXORD must lie between 1 and 5; got "//text(setup%maxord)
      else if (lrw < real_length(setup)) then
         fault = "LRW must be at least "//text(int(min(real_length(setup), real(huge(k), wp))))//"; got "//text(lrw)
      else if (setup%on(has_hmax)) then
         setup%hmax = min(rwork(at_hmax), setup%hmax)
         if (.not. rwork(at_hmax) > 0) fault = "HMAX, in RWORK(2), must be positive; got "//text(rwork(at_hmax))
      end if
   end subroutine read_setup

   !> RWORK holds the slots, MAXORD + 4 vectors, and the matrix.
   pure integer function matrix_start(setup)
      type(ddassl_setup_t), intent(in) :: setup

      matrix_start = real_slots + (setup%maxord + 4)*setup%neq + 1
   end function matrix_start

   !> A real, which cannot overflow.
   pure real(wp) function real_length(setup) result(length)
      type(ddassl_setup_t), intent(in) :: setup

      associate (n => real(setup%neq, wp), width => 1.0_wp + setup%ml + setup%mu)
         length = real_slots + (setup%maxord + 4 + merge(width + setup%ml, n, setup%on(banded)))*n
         if (setup%on(banded) .and. .not. setup%on(has_jacobian)) length = length + 2*(aint(n/width) + 1)
      end associate
   end function real_length
end module dynowrap_ddassl_setup
