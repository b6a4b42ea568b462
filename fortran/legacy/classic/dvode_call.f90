!> One call of DVODE or DVINDY, on `vode_t`. The stepper is loaded from the caller's arrays and saved to them again.
! allow(assumed-size)
module dynowrap_dvode_call
   use dynowrap_classic_tolerances, only: classic_attempts, coincide, rounding_share, set_weights
   use dynowrap_dvode_setup, only: dvode_memory_t, at_h0, at_hcur, at_hu, at_imxer, at_nqcur, at_nqu, at_tcrit, &
                                   at_tcur, at_tolsf, at_totals, band_supplied, diagonal, full_supplied, functional, &
                                   check_lengths, integer_slots, is_adams, is_banded, iteration_of, keeps_copy, &
                                   matrix_start, read_options, real_length, real_slots
   use dynowrap_dvode_system, only: dvode_system_t
   use dynowrap_guide_text, only: text
   use dynowrap_kinds, only: wp, all_finite, infinity, is_finite
   use dynowrap_status, only: status_ok, status_not_finite
   use dynowrap_store, only: store_t
   use dynowrap_vode, only: vode_t, family_adams, family_bdf, iteration_functional, iteration_newton
   implicit none (type, external)
   private
   public :: call_dvode, call_dvindy

   enum, bind(c)  ! ITASK.
      enumerator :: to_tout = 1, one_step, past_tout, to_tout_before_tcrit, one_step_before_tcrit
   end enum
   enum, bind(c)  ! ISTATE.
      enumerator :: zero_weight = -6, corrector_failed, error_test_failed, illegal_input, too_tight, too_many_steps
      enumerator :: starting = 1, going_on, changing
   end enum
   integer, parameter :: bad_derivative = -1, bad_time = -2  !! IFLAG.

   !> The arguments that one call reads, and its verdict.
   type :: request_t
      integer :: itask = to_tout, istate = going_on
      real(wp) :: tout = 0
      real(wp) :: tcrit = 0  !! Infinite where the task has none.
      real(wp), allocatable :: rtol(:), atol(:)
      character(len=:), allocatable :: message
   end type request_t
contains
   !> DVODE's argument list, with F and JAC inside `system`. `message` is allocated if ISTATE comes back negative.
   recursive subroutine call_dvode(system, memory, neq, y, t, tout, itol, rtol, atol, itask, istate, iopt, rwork, lrw, &
                                   iwork, liw, mf, message)
      class(dvode_system_t), intent(inout) :: system
      type(dvode_memory_t), intent(inout) :: memory
      integer, intent(in) :: neq, itol, itask, iopt, lrw, liw, mf
      real(wp), target, intent(inout) :: y(*), rwork(*)
      real(wp), intent(inout) :: t
      real(wp), value :: tout
      real(wp), intent(in) :: rtol(*), atol(*)
      integer, intent(inout) :: istate
      integer, target, intent(inout) :: iwork(*)
      character(len=:), allocatable, intent(out) :: message
      type(dvode_memory_t) :: revised
      type(request_t) :: request

      if (istate == starting) memory = dvode_memory_t()
      revised = memory
      call check_switches(memory, neq, itol, itask, istate, message)
      if (.not. allocated(message) .and. istate == starting .and. tout == t) return
      if (.not. allocated(message) .and. istate /= going_on) then
         call read_options(revised, neq, mf, iopt, rwork, iwork, message)
      end if
      if (.not. allocated(message)) call check_lengths(revised%i, lrw, iwork, liw, message)
      if (allocated(message)) then
         istate = illegal_input
         return
      end if
      if (istate == starting) revised%r%direction = sign(1.0_wp, tout - t)
      if (istate == starting .and. iopt == 1) revised%r%h0 = rwork(at_h0)
      request = request_t(itask, istate, tout, revised%r%direction*infinity, rtol(:merge(neq, 1, itol > 2)), &
                          atol(:merge(neq, 1, mod(itol, 2) == 0)))
      if (itask >= to_tout_before_tcrit) request%tcrit = rwork(at_tcrit)
      call check_request(request, revised, t, y(:neq))
      if (request%istate > 0) call integrate(system, revised, request, y(:neq), t, rwork(:lrw), iwork(:liw))
      if (request%istate /= illegal_input) memory = revised
      istate = request%istate
      call move_alloc(request%message, message)
   end subroutine call_dvode

   subroutine check_switches(memory, neq, itol, itask, istate, fault)
      type(dvode_memory_t), intent(in) :: memory
      integer, intent(in) :: neq, itol, itask, istate
      character(len=:), allocatable, intent(out) :: fault

      if (istate < starting .or. istate > changing) then
         fault = "ISTATE must be 1, 2 or 3; got "//text(istate)
      else if (itask < to_tout .or. itask > one_step_before_tcrit) then
         fault = "ITASK must lie between 1 and 5; got "//text(itask)
      else if (itol < 1 .or. itol > 4) then
         fault = "ITOL must lie between 1 and 4; got "//text(itol)
      else if (istate /= starting .and. memory%i%nyh == 0) then
         fault = "ISTATE is "//text(istate)//", but no problem has been started with ISTATE = 1"
      else if (istate == going_on .and. neq /= memory%i%neq) then
         fault = "NEQ has changed, which needs ISTATE = 3"
      end if
   end subroutine check_switches

   subroutine check_request(request, memory, t, y)
      type(request_t), intent(inout) :: request
      type(dvode_memory_t), intent(in) :: memory
      real(wp), intent(in) :: t, y(:)

      associate (tout => request%tout, tcrit => request%tcrit, itask => request%itask, r => memory%r)
         if (.not. (all(request%rtol >= 0) .and. all(request%atol >= 0))) then
            call fail(request, illegal_input, "RTOL and ATOL may not be negative")
         else if (tout /= tout .or. tcrit /= tcrit) then
            call fail(request, illegal_input, "TOUT or TCRIT is NaN")
         else if ((request%istate == starting .or. itask == to_tout_before_tcrit) .and. &
                  tcrit*r%direction < tout*r%direction) then
            call fail(request, illegal_input, "TCRIT = "//text(tcrit)//" precedes TOUT = "//text(tout))
         else if (request%istate == starting) then
            if (.not. (is_finite(t) .and. all_finite(y))) then
               call fail(request, illegal_input, "T and Y must be finite")
            else if (.not. r%h0*r%direction >= 0) then
               call fail(request, illegal_input, "H0, in RWORK(5), points away from TOUT")
            else if (r%h0 == 0 .and. abs(tout - t) < 2*epsilon(t)*abs(t)) then
               call fail(request, illegal_input, "TOUT is too near T = "//text(t)//" for a start")
            end if
         else if (tcrit*r%direction < r%tcur*r%direction .and. .not. coincide(tcrit, r%tcur, r%hu)) then
            call fail(request, illegal_input, "TCRIT = "//text(tcrit)//" precedes the time reached, "//text(r%tcur))
         else if (.not. is_stepwise(request) .and. precedes_last_step(memory, tout)) then
            call fail(request, illegal_input, "TOUT = "//text(tout)//" precedes the last step, which began at " &
                      //text(r%tcur - r%hu))
         end if
      end associate
   end subroutine check_request

   pure logical function is_stepwise(request)
      type(request_t), intent(in) :: request

      is_stepwise = request%itask == one_step .or. request%itask == one_step_before_tcrit
   end function is_stepwise

   pure logical function precedes_last_step(memory, t)
      type(dvode_memory_t), intent(in) :: memory
      real(wp), intent(in) :: t

      associate (r => memory%r)
         precedes_last_step = (t - (r%tcur - r%hu))*r%direction < 0 .and. .not. coincide(t + r%hu, r%tcur, r%hu)
      end associate
   end function precedes_last_step

   pure subroutine fail(request, istate, message)
      type(request_t), intent(inout) :: request
      integer, intent(in) :: istate
      character(len=*), intent(in) :: message

      request%istate = istate
      request%message = message
   end subroutine fail

   recursive subroutine integrate(system, memory, request, y, t, rwork, iwork)
      class(dvode_system_t), intent(inout) :: system
      type(dvode_memory_t), target, intent(inout) :: memory
      type(request_t), intent(inout) :: request
      real(wp), target, contiguous, intent(inout) :: y(:), rwork(:)
      real(wp), intent(inout) :: t
      integer, target, contiguous, intent(inout) :: iwork(:)
      type(vode_t) :: stepper

      call assemble(stepper, system, memory, request, rwork, iwork)
      if (request%istate == starting) then
         call start(stepper, system, request, t, (y))
      else if (request%istate > 0) then
         call carry(stepper, memory, rwork, saving=.false.)
         if (request%istate == changing) call stepper%adopt_options()
         ! Until a step has succeeded there is no history, so the problem sets out anew.
         if (stepper%steps_since_start == 0) call start(stepper, system, request, (stepper%t), (stepper%y))
      end if
      if (request%istate == illegal_input) return
      if (request%istate > 0) request%istate = going_on
      call advance(stepper, system, memory, request)
      t = stepper%t
      if (request%istate == going_on) t = time_returned(stepper, request)
      y = stepper%y
      if (t /= stepper%t .and. t == request%tout) call stepper%interpolate(t, y)
      call carry(stepper, memory, rwork, saving=.true.)
      call report(stepper, system, memory, request, rwork, iwork)
   end subroutine integrate

   subroutine assemble(stepper, system, memory, request, rwork, iwork)
      type(vode_t), intent(inout) :: stepper
      class(dvode_system_t), intent(inout) :: system
      type(dvode_memory_t), intent(in) :: memory
      type(request_t), intent(inout) :: request
      real(wp), target, contiguous, intent(inout) :: rwork(:)
      integer, target, contiguous, intent(inout) :: iwork(:)
      integer :: status

      stepper%family = merge(family_adams, family_bdf, is_adams(memory%i))
      stepper%iteration = merge(iteration_functional, iteration_newton, iteration_of(memory%i) == functional)
      stepper%max_order = memory%i%maxord
      stepper%max_step = memory%r%hmax
      stepper%min_step = memory%r%hmin
      stepper%first_step = abs(memory%r%h0)
      stepper%max_steps = huge(status)
      stepper%attempts = classic_attempts
      call system%set_shape(memory%i%neq, status)
      if (status == status_ok) call stepper%prepare(system, 0.0_wp, [0.0_wp], status)
      if (status /= status_ok) then
         call fail(request, illegal_input, "there is no memory for "//text(memory%i%neq)//" equations")
      else if (iteration_of(memory%i) /= functional) then
         call lend_matrix(system, memory, rwork(matrix_start(memory%i):), iwork(integer_slots + 1:))
      end if
   end subroutine assemble

   subroutine lend_matrix(system, memory, cells, exchanges)
      class(dvode_system_t), intent(inout) :: system
      type(dvode_memory_t), intent(in) :: memory
      real(wp), target, contiguous, intent(inout) :: cells(:)
      integer, target, contiguous, intent(inout) :: exchanges(:)

      associate (setup => memory%i)
         system%supplied = any(iteration_of(setup) == [full_supplied, band_supplied])
         system%diagonal = iteration_of(setup) == diagonal
         system%keeps_jacobian = keeps_copy(setup)
         if (system%diagonal) then
            call system%attach(cells, .true., 0, 0)
         else
            call system%attach(cells, is_banded(setup), setup%ml, setup%mu, exchanges(:setup%neq))
         end if
         if (keeps_copy(setup)) then
            system%copy(1:size(system%matrix, 1) - setup%ml, 1:setup%neq) => cells(size(system%matrix) + 1:)
         end if
      end associate
   end subroutine lend_matrix

   recursive subroutine start(stepper, system, request, t, y)
      type(vode_t), intent(inout) :: stepper
      class(dvode_system_t), intent(inout) :: system
      type(request_t), intent(inout) :: request
      real(wp), intent(in) :: t, y(:)
      integer :: status

      stepper%t = t
      stepper%y = y
      call weigh(stepper, request)
      if (request%istate < 0) then
         request%istate = illegal_input
         return
      end if
      call stepper%start(system, t, y, status)
      if (status /= status_ok) call fail(request, corrector_failed, "F gives NaN or infinity at the start")
   end subroutine start

   pure subroutine weigh(stepper, request)
      type(vode_t), intent(inout) :: stepper
      type(request_t), intent(inout) :: request
      logical :: positive

      call set_weights(stepper, request%rtol, request%atol, positive)
      if (.not. positive) then
         call fail(request, zero_weight, "the tolerance of Y("//text(minloc(stepper%atol, dim=1))//") is zero at T = " &
                   //text(stepper%t)//"; make its ATOL positive")
      else if (rounding_share(stepper) > 1) then
         call fail(request, too_tight, "the tolerances are below the rounding of Y at T = "//text(stepper%t))
      end if
   end subroutine weigh

   !> Step until the task is done.
   recursive subroutine advance(stepper, system, memory, request)
      type(vode_t), intent(inout) :: stepper
      class(dvode_system_t), intent(inout) :: system
      type(dvode_memory_t), intent(in) :: memory
      type(request_t), intent(inout) :: request
      real(wp) :: t_stop
      integer :: status

      do while (request%istate == going_on .and. .not. is_done(stepper, memory, request))
         if (stepper%counters%steps >= memory%i%mxstep) then
            call fail(request, too_many_steps, "MXSTEP = "//text(memory%i%mxstep)//" steps have only reached T = " &
                      //text(stepper%t))
            return
         end if
         call weigh(stepper, request)
         if (request%istate < 0) return
         t_stop = request%tcrit
         ! The distance to TOUT is the scale from which the first step is chosen.
         if (stepper%steps_since_start == 0 .and. memory%r%h0 == 0) then
            if ((request%tout - stepper%t)*memory%r%direction > stepper%min_step &
                .and. abs(request%tout - stepper%t) < abs(t_stop - stepper%t)) t_stop = request%tout
         end if
         ! A diagonal holds only along the correction that it was estimated on; on another it could hide an error.
         if (system%diagonal) stepper%jacobian_age = -1
         call stepper%step(system, t_stop, status)
         if (status /= status_ok) call explain(stepper, request, status)
      end do
   end subroutine advance

   pure logical function is_done(stepper, memory, request)
      type(vode_t), intent(in) :: stepper
      type(dvode_memory_t), intent(in) :: memory
      type(request_t), intent(in) :: request

      is_done = (stepper%t - request%tout)*memory%r%direction >= 0
      if (is_stepwise(request)) is_done = stepper%counters%steps > 0
      is_done = is_done .or. is_at_tcrit(stepper, request)
   end function is_done

   pure logical function is_at_tcrit(stepper, request)
      type(vode_t), intent(in) :: stepper
      type(request_t), intent(in) :: request

      is_at_tcrit = coincide(request%tcrit, stepper%t, merge(stepper%h, 0.0_wp, stepper%steps_since_start > 0))
   end function is_at_tcrit

   pure real(wp) function time_returned(stepper, request) result(t)
      type(vode_t), intent(in) :: stepper
      type(request_t), intent(in) :: request

      t = merge(request%tcrit, stepper%t, is_at_tcrit(stepper, request))
      if (request%itask == to_tout .or. request%itask == to_tout_before_tcrit) t = request%tout
   end function time_returned

   pure subroutine explain(stepper, request, status)
      type(vode_t), intent(in) :: stepper
      type(request_t), intent(inout) :: request
      integer, intent(in) :: status

      if (status == status_not_finite) then
         call fail(request, corrector_failed, "F gives NaN or infinity just past T = "//text(stepper%t))
      else if (stepper%diverged) then
         call fail(request, corrector_failed, "the corrector fails repeatedly at T = "//text(stepper%t) &
                   //"; check JAC, MF and HMIN")
      else
         call fail(request, error_test_failed, "no step within HMIN and HMAX passes the error test at T = " &
                   //text(stepper%t))
      end if
   end subroutine explain

   !> After ISTATE = 3 has lowered MAXORD, the columns that RWORK no longer holds count as zero.
   subroutine carry(stepper, memory, rwork, saving)
      type(vode_t), intent(inout) :: stepper
      type(dvode_memory_t), target, intent(inout) :: memory
      real(wp), target, contiguous, intent(inout) :: rwork(:)
      logical, intent(in) :: saving
      type(store_t) :: store
      integer :: j

      store = store_t(memory%r%stepper, saving)
      call stepper%carry(store)
      do j = 0, stepper%degree
         store = store_t(rwork, saving, used=real_slots + j*memory%i%nyh)
         if (.not. saving) stepper%z(:, j) = 0
         if (store%used + memory%i%neq <= size(rwork)) call store%carry(stepper%z(:, j))
      end do
      stepper%y = stepper%z(:, 0)
      store = store_t(rwork, saving, used=real_slots + (stepper%degree + 1)*memory%i%nyh)
      if (stepper%degree < memory%i%maxord) call stepper%carry_next_column(store)
   end subroutine carry

   subroutine report(stepper, system, memory, request, rwork, iwork)
      type(vode_t), intent(in) :: stepper
      class(dvode_system_t), intent(in) :: system
      type(dvode_memory_t), intent(inout) :: memory
      type(request_t), intent(in) :: request
      real(wp), intent(inout) :: rwork(:)
      integer, intent(inout) :: iwork(:)

      associate (c => stepper%counters, last => real_length(memory%i))
         memory%i%totals = memory%i%totals + [c%steps, c%evaluations + system%difference_evaluations, c%jacobians, &
                                              c%factorisations, c%iterations, c%divergences, c%rejected - c%divergences]
         if (c%steps > 0 .and. request%istate >= too_tight) rwork(last - memory%i%neq + 1:last) = stepper%local_error()
         if (c%steps > 0) memory%r%hu = stepper%h
      end associate
      memory%r%tcur = stepper%t
      memory%i%order = stepper%degree
      rwork(at_hu) = memory%r%hu
      rwork(at_hcur) = memory%r%direction*max(min(stepper%wanted, memory%r%hmax), memory%r%hmin)
      rwork(at_tcur) = stepper%t
      if (request%istate == too_tight) rwork(at_tolsf) = 2*rounding_share(stepper)
      iwork(at_totals) = memory%i%totals
      iwork(at_nqu) = merge(stepper%degree, 0, stepper%steps_since_start > 0)
      iwork(at_nqcur) = stepper%next_order
      if (request%istate == error_test_failed .or. request%istate == corrector_failed) then
         iwork(at_imxer) = maxloc(abs(stepper%v%correction*stepper%weights), dim=1)
      end if
   end subroutine report

   !> DVINDY's argument list. `message` is allocated if IFLAG is not 0.
   pure subroutine call_dvindy(memory, t, k, yh, nyh, dky, iflag, message)
      type(dvode_memory_t), intent(in) :: memory
      real(wp), intent(in) :: t
      integer, intent(in) :: k, nyh
      real(wp), intent(in) :: yh(nyh, 0:*)
      real(wp), intent(inout) :: dky(*)
      integer, intent(out) :: iflag
      character(len=:), allocatable, intent(out) :: message
      integer :: i, j

      associate (r => memory%r, n => memory%i%neq, order => memory%i%order)
         iflag = 0
         if (k < 0 .or. k > order) then
            iflag = bad_derivative
            message = "K must lie between 0 and the order, "//text(order)//"; got "//text(k)
         else if (r%hu == 0 .or. precedes_last_step(memory, t) .or. &
                  .not. ((t - r%tcur)*r%direction <= 0 .or. coincide(t, r%tcur, r%hu))) then
            iflag = bad_time
            message = "T = "//text(t)//" lies outside the last step, from "//text(r%tcur - r%hu)//" to "//text(r%tcur)
         else
            dky(:n) = 0
            do j = order, k, -1
               dky(:n) = dky(:n)*((t - r%tcur)/r%hu) + product([(real(i, wp), i=j - k + 1, j)])*yh(:n, j)
            end do
            dky(:n) = dky(:n)/r%hu**k
         end if
      end associate
   end subroutine call_dvindy
end module dynowrap_dvode_call
