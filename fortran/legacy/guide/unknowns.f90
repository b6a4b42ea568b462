!> The guess and the bounds of the lengths, controls and parameters, and the optimiser's variables among them.
module dynowrap_guide_unknowns
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_guide_options, only: options_t, kind_controls, kind_lengths, kind_parameters
   use dynowrap_guide_text, only: text
   use dynowrap_kinds, only: wp, is_finite
   implicit none (type, external)
   private
   public :: new_plan, optimised, check_unknowns, choose_variables

   !> In the plan's order. Those of unknowns that are not optimised are never read, so callers may leave them unset.
   type, public :: bounds_t
      real(wp), allocatable :: lower(:), upper(:)
   end type bounds_t
contains
   pure type(plan_t) function new_plan(options, unknowns) result(plan)
      type(options_t), intent(in) :: options
      real(wp), intent(in) :: unknowns(:)

      allocate (plan%lengths(options%ntime), plan%u(options%ncont, options%ntime), plan%p(options%npar))
      call plan%set_flat(unknowns)
   end function new_plan

   pure function optimised(options) result(mask)
      type(options_t), intent(in) :: options
      logical :: mask(options%unknowns())

      mask = options%optimises([spread(kind_lengths, 1, options%ntime), &
                                spread(kind_controls, 1, options%ntime*options%ncont), &
                                spread(kind_parameters, 1, options%npar)])
   end function optimised

   subroutine check_unknowns(options, guess, bounds, varies, complaint)
      type(options_t), intent(in) :: options
      real(wp), intent(in) :: guess(:)
      type(bounds_t), intent(in) :: bounds
      logical, intent(in) :: varies(:)
      character(len=:), allocatable, intent(inout) :: complaint
      integer :: i

      do i = 1, size(guess)
         if (.not. is_finite(guess(i))) then
            complaint = trim(options%unknown_name(i, ""))//" must be finite; got "//text(guess(i))//"."
         else if (i <= options%ntime .and. guess(i) < 0) then
            complaint = "t("//text(i)//") is the length of an interval and cannot be negative; got " &
                        //text(guess(i))//"."
         else if (.not. varies(i)) then
            cycle
         else if (.not. (bounds%lower(i) <= min(bounds%upper(i), huge(1.0_wp)) &
                         .and. bounds%upper(i) >= -huge(1.0_wp))) then
            complaint = "No value lies between the bounds "//trim(options%unknown_name(i, "l"))//" = " &
                        //text(bounds%lower(i))//" and "//trim(options%unknown_name(i, "u"))//" = " &
                        //text(bounds%upper(i))//"."
         else if (i <= options%ntime .and. bounds%lower(i) < 0) then
            complaint = "tl("//text(i)//") bounds a length and cannot be negative; got "//text(bounds%lower(i))//"."
         end if
         if (allocated(complaint)) return
      end do
   end subroutine check_unknowns

   !> Tied unknowns start from their mean and obey the bounds of all. Where those exclude each other they stay untied,
   !> and `clash` is one of them.
   subroutine choose_variables(options, slot, plan, bounds, variables, y, clash)
      type(options_t), intent(in) :: options
      integer, intent(in) :: slot(:)  !! See `pattern`.
      type(plan_t), intent(in) :: plan
      type(bounds_t), intent(in) :: bounds
      type(variables_t), intent(out) :: variables
      real(wp), allocatable, intent(out) :: y(:)
      integer, intent(out) :: clash
      integer, allocatable :: leader(:), variable_of(:), members(:)
      real(wp), allocatable :: guess(:), lower(:), upper(:)
      integer :: i, k, n

      allocate (guess, source=plan%flat())
      allocate (leader, source=merge(leaders(plan, slot), 0, optimised(options)))
      allocate (variable_of(size(guess)), members(size(guess)), variables%source(size(guess)), source=0)
      allocate (y(size(guess)), lower(size(guess)), upper(size(guess)), source=0.0_wp)
      n = 0
      clash = 0
      do i = 1, size(guess)
         if (leader(i) == 0) cycle
         k = variable_of(leader(i))
         if (k /= 0) then
            if (bounds%lower(i) > upper(k) .or. bounds%upper(i) < lower(k)) then
               clash = i
               k = 0
            end if
         end if
         if (k == 0) then
            n = n + 1
            k = n
            variable_of(leader(i)) = k
            lower(k) = bounds%lower(i)
            upper(k) = bounds%upper(i)
         end if
         variables%source(i) = k
         members(k) = members(k) + 1
         y(k) = y(k) + (guess(i) - y(k))/members(k)
         lower(k) = max(lower(k), bounds%lower(i))
         upper(k) = min(upper(k), bounds%upper(i))
      end do
      variables%lower = lower(:n)
      variables%upper = upper(:n)
      y = min(max(y(:n), lower(:n)), upper(:n))
   end subroutine choose_variables

   !> A number for each unknown that is the same for tied ones, and 0 for those held fixed.
   pure function leaders(plan, slot) result(leader)
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: slot(:)
      integer :: leader(plan%p_offset() + size(plan%p))
      integer :: i, j

      leader = [slot, ((merge(plan%u_offset(slot(j)) + i, 0, slot(j) > 0), i=1, size(plan%u, 1)), j=1, size(slot)), &
                (plan%p_offset() + i, i=1, size(plan%p))]
   end function leaders
end module dynowrap_guide_unknowns
