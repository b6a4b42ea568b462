!> DVODE's options, the layout of its work arrays, and what those leave no room for.
! allow(assumed-size)
module dynowrap_dvode_setup
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   use, intrinsic :: iso_fortran_env, only: int64
   use dynowrap_guide_text, only: text
   use dynowrap_kinds, only: wp
   use dynowrap_nordsieck, only: max_adams_order, max_bdf_order
   implicit none (type, external)
   private
   public :: read_options, check_lengths, is_adams, iteration_of, is_banded, keeps_copy, matrix_start, real_length

   ! Slots of RWORK, then of IWORK, under the names that DVODE's users know.
   integer, parameter, public :: at_tcrit = 1, at_h0 = 5, at_hmax = 6, at_hmin = 7, at_hu = 11, at_hcur = 12, &
                                 at_tcur = 13, at_tolsf = 14, real_slots = 20
   integer, parameter, public :: at_ml = 1, at_mu = 2, at_maxord = 5, at_mxstep = 6, at_mxhnil = 7, at_nst = 11, &
                                 at_nfe = 12, at_nje = 13, at_nqu = 14, at_nqcur = 15, at_imxer = 16, at_lenrw = 17, &
                                 at_leniw = 18, at_nlu = 19, at_nni = 20, at_ncfn = 21, at_netf = 22, integer_slots = 30
   !> The slots of the running totals.
   integer, parameter, public :: at_totals(*) = [at_nst, at_nfe, at_nje, at_nlu, at_nni, at_ncfn, at_netf]
   enum, bind(c)  ! MITER.
      enumerator :: functional = 0, full_supplied, full_differenced, diagonal, band_supplied, band_differenced
   end enum
   public :: functional, full_supplied, diagonal, band_supplied
   integer, parameter :: default_mxstep = 500

   type, bind(c), public :: dvode_reals_t
      real(c_double) :: stepper(32) = 0  !! What `vode_t%carry` lists.
      real(c_double) :: tcur = 0, hu = 0, hmax = 0, hmin = 0, h0 = 0, direction = 0
   end type dvode_reals_t

   type, bind(c), public :: dvode_integers_t
      integer(c_int) :: nyh = 0  !! 0 until a start has succeeded.
      integer(c_int) :: neq = 0, mf = 0, ml = 0, mu = 0, maxord = 0, mxstep = 0, order = 0
      integer(c_int) :: totals(size(at_totals)) = 0
   end type dvode_integers_t

   !> The original's global state. Its two parts fit DVSRCO's RSAV(49) and ISAV(40), and all zeros mean no problem.
   type, bind(c), public :: dvode_memory_t
      type(dvode_reals_t) :: r
      type(dvode_integers_t) :: i
   end type dvode_memory_t

   integer, parameter, public :: reals_in_memory = storage_size(dvode_reals_t())/storage_size(1.0_c_double), &
                                 integers_in_memory = storage_size(dvode_integers_t())/storage_size(1_c_int)
contains
   !> What ISTATE = 1 and 3 read. `fault` stays unallocated if all is legal.
   subroutine read_options(memory, neq, mf, iopt, rwork, iwork, fault)
      type(dvode_memory_t), intent(inout) :: memory
      integer, intent(in) :: neq, mf, iopt
      real(wp), intent(in) :: rwork(*)
      integer, intent(in) :: iwork(*)
      character(len=:), allocatable, intent(out) :: fault

      if (neq < 1) then
         fault = "NEQ must be positive; got "//text(neq)
      else if (memory%i%nyh > 0 .and. neq > memory%i%neq) then
         fault = "NEQ may not grow; it was "//text(memory%i%neq)//" and is "//text(neq)
      else if (iopt /= 0 .and. iopt /= 1) then
         fault = "IOPT must be 0 or 1; got "//text(iopt)
      else if (all(abs(mf)/10 /= [1, 2]) .or. mod(abs(mf), 10) > band_differenced) then
         fault = "MF must be 10 to 15 or 20 to 25, or the negative of one; got "//text(mf)
      end if
      if (allocated(fault)) return
      if (memory%i%nyh == 0) memory%i%nyh = neq
      memory%i%neq = neq
      memory%i%mf = mf
      call read_band(memory%i, iwork, fault)
      if (.not. allocated(fault)) call read_optional(memory, iopt == 1, rwork, iwork, fault)
   end subroutine read_options

   subroutine read_band(setup, iwork, fault)
      type(dvode_integers_t), intent(inout) :: setup
      integer, intent(in) :: iwork(*)
      character(len=:), allocatable, intent(out) :: fault

      setup%ml = 0
      setup%mu = 0
      if (.not. is_banded(setup)) return
      setup%ml = iwork(at_ml)
      setup%mu = iwork(at_mu)
      if (min(setup%ml, setup%mu) >= 0 .and. max(setup%ml, setup%mu) < setup%neq) return
      fault = "ML and MU must lie between 0 and NEQ - 1; got "//text(setup%ml)//" and "//text(setup%mu)
   end subroutine read_band

   subroutine read_optional(memory, given, rwork, iwork, fault)
      type(dvode_memory_t), intent(inout) :: memory
      logical, intent(in) :: given
      real(wp), intent(in) :: rwork(*)
      integer, intent(in) :: iwork(*)
      character(len=:), allocatable, intent(out) :: fault

      memory%i%maxord = merge(max_adams_order, max_bdf_order, is_adams(memory%i))
      memory%i%mxstep = default_mxstep
      memory%r%hmax = huge(1.0_wp)
      memory%r%hmin = 0
      if (.not. given) return
      if (any(iwork(at_maxord:at_mxhnil) < 0)) fault = "MAXORD, MXSTEP and MXHNIL, in IWORK(5:7), may not be negative"
      if (.not. all(rwork(at_hmax:at_hmin) >= 0)) fault = "HMAX and HMIN, in RWORK(6:7), may not be negative"
      if (iwork(at_maxord) > 0) memory%i%maxord = min(memory%i%maxord, iwork(at_maxord))
      if (iwork(at_mxstep) > 0) memory%i%mxstep = iwork(at_mxstep)
      if (rwork(at_hmax) > 0) memory%r%hmax = min(memory%r%hmax, rwork(at_hmax))
      memory%r%hmin = min(rwork(at_hmin), memory%r%hmax)
   end subroutine read_optional

   !> The lengths that are required go into IWORK, however short LIW says that it is.
   subroutine check_lengths(setup, lrw, iwork, liw, fault)
      type(dvode_integers_t), intent(in) :: setup
      integer, intent(in) :: lrw, liw
      integer, intent(inout) :: iwork(*)
      character(len=:), allocatable, intent(out) :: fault

      iwork(at_lenrw) = int(min(real_length(setup), int(huge(lrw), int64)))
      iwork(at_leniw) = integer_slots
      if (all(iteration_of(setup) /= [functional, diagonal])) then
         iwork(at_leniw) = integer_slots + min(setup%neq, huge(liw) - integer_slots)
      end if
      if (lrw >= real_length(setup) .and. liw >= iwork(at_leniw)) return
      fault = "LRW and LIW must be at least "//text(iwork(at_lenrw))//" and "//text(iwork(at_leniw))//"; got " &
              //text(lrw)//" and "//text(liw)
   end subroutine check_lengths

   pure logical function is_adams(setup)
      type(dvode_integers_t), intent(in) :: setup

      is_adams = abs(setup%mf)/10 == 1
   end function is_adams

   pure integer function iteration_of(setup)
      type(dvode_integers_t), intent(in) :: setup

      iteration_of = mod(abs(setup%mf), 10)
   end function iteration_of

   pure logical function is_banded(setup)
      type(dvode_integers_t), intent(in) :: setup

      is_banded = iteration_of(setup) >= band_supplied
   end function is_banded

   pure logical function keeps_copy(setup)
      type(dvode_integers_t), intent(in) :: setup

      keeps_copy = setup%mf > 0 .and. all(iteration_of(setup) /= [functional, diagonal])
   end function keeps_copy

   !> RWORK holds the slots, YH, two unused cells, the matrix, the Jacobian's copy, and three vectors of scratch.
   pure integer(int64) function matrix_start(setup)
      type(dvode_integers_t), intent(in) :: setup

      matrix_start = real_slots + (setup%maxord + 1_int64)*setup%nyh + 3
   end function matrix_start

   pure integer(int64) function real_length(setup) result(length)
      type(dvode_integers_t), intent(in) :: setup
      integer(int64) :: rows

      rows = setup%neq*merge(2_int64, 1_int64, keeps_copy(setup))
      if (iteration_of(setup) == diagonal) rows = 1
      if (is_banded(setup)) then
         rows = setup%ml + (setup%ml + 1_int64 + setup%mu)*merge(2, 1, keeps_copy(setup))
      end if
      length = matrix_start(setup) - 1 + (min(rows, int(huge(1), int64)) + 3)*setup%neq
      if (iteration_of(setup) == functional) length = matrix_start(setup) - 3 + 3_int64*setup%neq
   end function real_length
end module dynowrap_dvode_setup
